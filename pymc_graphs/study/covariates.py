"""Turning covariates into a design matrix of full rank."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import check_complete
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.reading import read_cells

_COLLINEAR = 1e-6


def read_covariates(table: pd.DataFrame) -> pd.DataFrame:
    """Return numbers. A column of categories gets a dummy for each but its first."""
    check_complete("covariates", table)
    columns: list[tuple[Hashable, Any]] = []
    for name, column in table.items():
        kind = types.infer_dtype(column)
        if kind in ("string", "categorical"):
            values = pd.Categorical(column).remove_unused_categories()
            # A single category stays, to be refused as constant.
            levels = values.categories[1:] if len(values.categories) > 1 else values.categories
            columns += [(f"{name}[{level}]", values == level) for level in levels]
        else:
            columns.append((name, column.array))
    found = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    cells = read_cells(found.set_axis([name for name, _ in columns], axis=1), "covariates")
    return pd.DataFrame(cells.values, columns=cells.columns)


def check_independent(covariates: pd.DataFrame, membership: Array) -> None:
    """Refuse covariates that the earlier ones and the groups' intercepts determine."""
    n, k = covariates.shape
    if k + membership.shape[1] + 2 > n:
        raise ValueError(
            f"covariates has {k} columns, counting dummies, which is too many for {n} rows. Drop "
            "some, or merge categories. A column of ids belongs in subject."
        )
    values = covariates.to_numpy()
    sizes = np.abs(values).max(axis=0)
    values = values - values.mean(axis=0)
    norms = np.linalg.norm(values, axis=0)
    values = np.where(norms > 1e-12 * sizes, values / np.where(norms > 0, norms, 1.0), 0.0)
    design, first = (
        np.hstack([membership / np.linalg.norm(membership, axis=0), values]),
        membership.shape[1],
    )
    root = np.linalg.qr(design, mode="r")
    for j in np.flatnonzero(np.abs(root.diagonal()) < _COLLINEAR)[:1]:
        used = np.abs(np.linalg.solve(root[:j, :j], root[:j, j])) > 1e-4
        causes = [named("column", covariates.columns[: j - first][used[first:]])] * int(
            used[first:].any()
        )
        causes += ["the groups of by"] * int(first > 1 and used[:first].any())
        fault = f"collinear with {' and '.join(causes)}" if causes else "constant"
        raise ValueError(
            f"In covariates, the {named('column', covariates.columns[[j - first]])} is {fault}, so "
            "its effect cannot be told apart. Drop it."
        )
