"""PyMC distributions, one family a file."""
