"""Quadratic programs, their presolve and checks, and the solvers. Nothing here knows of gas."""
