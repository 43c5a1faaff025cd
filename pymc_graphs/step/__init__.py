"""The PyMC step, which is a loop over moves. It knows no feature of a model."""
