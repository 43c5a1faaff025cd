"""The uses of `SpikeSlabCoefficients`."""
