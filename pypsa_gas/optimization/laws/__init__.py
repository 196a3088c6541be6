"""One file for each nonlinear law, and the table that lists them."""
