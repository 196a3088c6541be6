"""Reading and writing networks, with one file or folder per format."""
