"""Studies and changes that build on a solve: one file each."""
