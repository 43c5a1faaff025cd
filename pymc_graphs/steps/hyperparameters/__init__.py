"""Conjugate updates of ``pi``, ``lam`` and ``v1**2``, which `pymc_graphs.sample` uses."""
