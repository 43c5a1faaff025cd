"""Sampling `SpikeSlabCoefficients`."""
