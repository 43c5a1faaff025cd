"""Questions about a model's graph, the `Plan` and its check. It knows no feature of a model."""
