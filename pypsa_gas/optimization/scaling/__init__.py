"""Between the linopy model and a well-scaled quadratic program."""
