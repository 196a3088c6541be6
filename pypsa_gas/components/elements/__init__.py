"""The kinds of element that switch between modes."""
