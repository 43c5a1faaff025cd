"""Latent rows that have a graph prior's matrix, under data whose density separates by rows."""
