"""A module or a folder for each thing that a model can hold. Importing one registers it.

Each has all of its feature: any distribution, the matcher that finds it in a model, the claim that
is checked against PyMC's logp, and its moves.
"""

from importlib import import_module

_MODULES = (
    "copula",
    "gwishart",
    "hyperparameters",
    "latent_layer.moves",
    "learned_slab",
    "missing_cells",
    "nonconjugate.sweep",
    "nonconjugate.variance_components",
    "partition",
    "regression.step",
    "row_scales",
    "scalars",
    "scatter",
    "series.moves",
    "shrinkage",
    "varying.moves",
)
for _module in _MODULES:
    import_module(f"{__name__}.{_module}")
