"""The graph priors as PyMC distributions, one family a file, and what they share."""
