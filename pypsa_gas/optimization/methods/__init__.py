"""One file for each method, and the table of what each can do."""
