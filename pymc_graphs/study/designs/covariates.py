"""``covariates``: what the means are adjusted for."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from pymc_graphs.backend.memory import check_design_memory
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import Source, check_complete
from pymc_graphs.study.effects import COLLINEAR, reserved_names, with_effects
from pymc_graphs.study.parts import Effects
from pymc_graphs.study.study import Design, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.reading import read_cells

_FEWER_COLUMNS = "Drop some, or merge categories. A column of ids belongs in subject."


class Covariates(Design):
    name = "covariates"
    variables = reserved_names("beta", "covariate")

    def read(self, study: Study, source: Source) -> Study | None:
        table = source.filled_part(self.name)
        return replace(study, covariates=_as_numbers(table)) if table.shape[1] else None

    def settle(self, study: Study) -> Study:
        """A covariate's unit is its range if it has two values, or else two standard deviations."""
        table = study.covariates
        assert table is not None
        rows = study.modelled if study.subjects is None else slice(None)
        _check_independent(table[rows], study.membership[rows])
        units = np.where(table.nunique() <= 2, table.max() - table.min(), 2 * table.std())
        widths = study.likelihood.slope_width / units
        return with_effects(study, Effects("beta", "covariate", table, widths))


def _check_room(columns: int, rows: int, intercepts: int = 1) -> None:
    what = f"covariates has {columns} columns, counting dummies, which"
    if columns + intercepts + 2 > rows:
        raise ValueError(f"{what} is too many for {rows} rows. {_FEWER_COLUMNS}")
    check_design_memory(rows, columns, what, _FEWER_COLUMNS)


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return numbers. A column of categories gets a dummy for each but its first."""
    check_complete("covariates", table)
    columns: list[tuple[Hashable, ArrayLike]] = []
    are_categories = [types.infer_dtype(c) in ("string", "categorical") for _, c in table.items()]
    counts = table.loc[:, are_categories].nunique() - 1
    _check_room(int(counts.sum()) + are_categories.count(False), len(table))
    for (name, column), is_category in zip(table.items(), are_categories, strict=True):
        if is_category:
            values = pd.Categorical(column).remove_unused_categories()
            # A single category stays, to be refused as constant.
            levels = values.categories[1:] if len(values.categories) > 1 else values.categories
            columns += [(f"{name}[{level}]", values == level) for level in levels]
        else:
            columns.append((name, column.array))
    numbers = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    cells = read_cells(numbers.set_axis([name for name, _ in columns], axis=1), "covariates")
    return pd.DataFrame(cells.values, columns=cells.columns)


def _check_independent(covariates: pd.DataFrame, membership: Array) -> None:
    """Refuse covariates that the earlier ones and the groups' intercepts determine."""
    _check_room(covariates.shape[1], len(covariates), membership.shape[1])
    values = covariates.to_numpy()
    sizes = np.abs(values).max(axis=0)
    values = values - values.mean(axis=0)
    norms = np.linalg.norm(values, axis=0)
    values = np.where(norms > 1e-12 * sizes, values / np.where(norms > 0, norms, 1.0), 0.0)
    intercepts = membership.shape[1]
    design = np.hstack([membership / np.linalg.norm(membership, axis=0), values])
    root = np.linalg.qr(design, mode="r")
    determined = np.flatnonzero(np.abs(root.diagonal()) < COLLINEAR)
    if not len(determined):
        return
    j = determined[0]
    used = np.abs(np.linalg.solve(root[:j, :j], root[:j, j])) > 1e-4
    causes = []
    if used[intercepts:].any():
        causes.append(named("column", covariates.columns[: j - intercepts][used[intercepts:]]))
    if intercepts > 1 and used[:intercepts].any():
        causes.append("the groups of by")
    fault = f"collinear with {' and '.join(causes)}" if causes else "constant"
    raise ValueError(
        f"In covariates, the {named('column', covariates.columns[[j - intercepts]])} is {fault}, "
        "so its effect cannot be told apart. Drop it."
    )
