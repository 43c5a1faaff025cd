"""The order of the gallery, and the command lines of its examples."""

from pathlib import Path

ORDER = [
    "funds",
    "quickstart",
    "hidden_factors",
    "measurement_error",
    "groups",
    "people",
    "edge_covariates",
    "mixture",
    "species",
    "autoregression",
    "rolling",
    "portfolio",
    "imputation",
]


def place(path):
    return ORDER.index(Path(path).stem)


def full(configuration, script):
    return ["--output", "../output"]


def quick(configuration, script):
    return [*full(configuration, script), "--quick"]
