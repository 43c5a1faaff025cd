"""Kernels for the G-Wishart law, ``|omega|**((df - 2)/2) exp(-tr(rate @ omega)/2)`` on a graph."""
