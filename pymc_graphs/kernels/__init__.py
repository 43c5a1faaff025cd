"""Numerical kernels: arrays and a Generator in, arrays out. NumPy, SciPy and Numba only."""
