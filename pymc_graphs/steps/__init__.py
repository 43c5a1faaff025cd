"""Step methods, and the one place that reads a likelihood out of a model."""
