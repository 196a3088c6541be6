"""One file for each method: `solve` takes a Task and returns an Answer."""
