"""Real data that ships with the package."""

from importlib.resources import files

import numpy as np
import pandas as pd

__all__ = ["load_sachs"]

# The conditions lie in consecutive blocks of so many rows.
_CONDITIONS = {
    "CD3/CD28": 853,
    "CD3/CD28 + ICAM-2": 902,
    "CD3/CD28 + Akt inhibitor": 911,
    "CD3/CD28 + G0076": 723,
    "CD3/CD28 + psitectorigenin": 810,
    "CD3/CD28 + U0126": 799,
    "CD3/CD28 + LY294002": 848,
    "PMA": 913,
    "b2cAMP": 707,
}


def load_sachs(*, condition: bool = False) -> pd.DataFrame:
    """Return the raw fluorescence of 11 signalling proteins and lipids in 7466 immune cells.

    The table pools nine experimental conditions. Its values are skewed, so take logarithms.

    The data are from Sachs, Perez, Pe'er, Lauffenburger and Nolan (2005), "Causal
    protein-signaling networks derived from multiparameter single-cell data", Science 308, and are
    distributed under CC0 1.0. This copy is from the Causal Discovery Toolbox (``cdt`` 0.6.0).

    Parameters
    ----------
    condition : bool, default False
        Whether to add the categorical column ``condition``, with each cell's stimulus.

    Examples
    --------
    >>> pg.datasets.load_sachs().shape
    (7466, 11)
    """
    with (files("pymc_graphs") / "data" / "cyto_full_data.csv").open("rb") as file:
        cells = pd.read_csv(file)
    if condition:
        codes = np.repeat(np.arange(len(_CONDITIONS)), list(_CONDITIONS.values()))
        cells["condition"] = pd.Categorical.from_codes(codes, list(_CONDITIONS))
    return cells
