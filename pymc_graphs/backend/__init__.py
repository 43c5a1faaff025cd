"""What we need of PyMC, PyTensor and joblib: versions, private parts, and questions on graphs."""
