"""Traces in, tables out."""
