"""Missing cells, copula scores and coefficients."""
