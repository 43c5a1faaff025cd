"""The fund model."""
