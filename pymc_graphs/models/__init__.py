"""Ready-made models, built from the public API alone."""
