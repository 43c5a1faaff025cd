"""Checking a reading against PyMC's own logp, before the first draw.

Matching a graph's structure proves a reading only if the matcher is right. Numbers prove nothing,
but they can refute. So each reading must predict how PyMC's logp changes between random points.
"""
