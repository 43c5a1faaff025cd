"""Ready-made models on checked arrays, built from the public API alone."""
