"""Reads a model into a `Plan`, and checks the Plan against PyMC. It moves nothing."""
