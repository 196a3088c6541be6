"""One file for each kind of element that switches between modes, and their table."""
