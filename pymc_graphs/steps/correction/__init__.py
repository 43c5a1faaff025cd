"""Sampling under a likelihood that is not conjugate, by standing a conjugate one in for it."""
