"""Linear algebra, triangles, variates and packing, which all other kernels share."""
