"""Real data that ships with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_sachs"]


def load_sachs() -> pd.DataFrame:
    """Return the raw fluorescence of 11 signalling proteins and lipids in 7466 immune cells.

    The table pools nine experimental conditions. Its values are skewed, so take logarithms.

    The data are from Sachs, Perez, Pe'er, Lauffenburger and Nolan (2005), "Causal
    protein-signaling networks derived from multiparameter single-cell data", Science 308, and are
    distributed under CC0 1.0. This copy is from the Causal Discovery Toolbox (``cdt`` 0.6.0).

    Examples
    --------
    >>> pg.datasets.load_sachs().shape
    (7466, 11)
    """
    with (files("pymc_graphs") / "data" / "cyto_full_data.csv").open("rb") as file:
        return pd.read_csv(file)
