"""Reading text files as people save them, within a limit on their size."""
