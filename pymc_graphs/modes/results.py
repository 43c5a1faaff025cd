"""What the mode finders return. Pickles refer to these classes by module and field name.

A pickle that lacks a field gets the class's default, so a field that is added needs a plain one.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr


@dataclass(frozen=True, eq=False)
class Mode:
    """A posterior mode, as `ecm` describes it."""

    v0: float
    pi: float | np.ndarray
    converged: bool
    log_likelihood: float
    precision: xr.DataArray = field(repr=False)
    edge_probabilities: xr.DataArray = field(repr=False)
    objective: np.ndarray = field(repr=False)
    tau: pd.DataFrame | None = field(default=None, repr=False)
    imputed: pd.DataFrame | None = field(default=None, repr=False)
    path: "ModePath | None" = field(default=None, repr=False)
    data_warnings: tuple[str, ...] = field(default=(), repr=False)
    nu: float = field(default=np.inf, repr=False)


@dataclass(frozen=True, eq=False)
class ModePath:
    """The modes over a grid of ``v0``, as `ecm_path` describes them."""

    summary: pd.DataFrame
    modes: tuple[Mode, ...] = field(repr=False)
    data_warnings: tuple[str, ...] = field(default=(), repr=False)
    criterion: str | None = field(default=None, repr=False)
