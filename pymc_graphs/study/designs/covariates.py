"""``covariates``: what the means are adjusted for."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import Source, check_complete
from pymc_graphs.study.parts import Coords, Mean, Sizes
from pymc_graphs.study.study import Design, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.reading import read_cells

_COLLINEAR = 1e-6


class Covariates(Design):
    name = "covariates"
    variables = ("covariate", "beta")

    def read(self, study: Study, source: Source) -> Study | None:
        table = source.filled_part(self.name)
        return replace(study, covariates=_as_numbers(table)) if table.shape[1] else None

    def settle(self, study: Study) -> Study:
        covariates = study.covariates
        assert covariates is not None
        rows = study.modelled if study.subjects is None else slice(None)
        _check_independent(covariates[rows], study.membership[rows])
        centres = covariates.mean()
        if study.groups is not None and study.likelihood.intercept_width is None:
            # No intercept takes up the differences between the groups.
            centres = covariates.groupby(study.groups.codes).transform("mean")
        return replace(study, covariates=covariates - centres)

    def coords(self, study: Study) -> Coords:
        assert study.covariates is not None
        return {"covariate": list(study.covariates.columns)}

    def declare_mean(self, study: Study, sizes: Sizes, mean: Mean) -> Mean:
        """A covariate's unit is its range if it has two values, or else two standard deviations."""
        table = study.covariates
        assert table is not None
        units = np.where(table.nunique() <= 2, table.max() - table.min(), 2 * table.std())
        sd = study.likelihood.slope_width * sizes.spread / units[:, None]
        slopes = declare_normal("beta", sd, ("covariate", "node"))
        return replace(mean, regressions=(*mean.regressions, (table.to_numpy(), slopes)))


def declare_normal(name: str, sd: Array, dims: tuple[str, ...]) -> Tensor:
    """Declare coefficients with a normal prior, in the form that gets a conjugate step."""
    return SpikeSlabCoefficients(name, sd / 100, sd, 1.0, dims=dims)


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return numbers. A column of categories gets a dummy for each but its first."""
    check_complete("covariates", table)
    columns: list[tuple[Hashable, ArrayLike]] = []
    for name, column in table.items():
        kind = types.infer_dtype(column)
        if kind in ("string", "categorical"):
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
    intercepts = membership.shape[1]
    design = np.hstack([membership / np.linalg.norm(membership, axis=0), values])
    root = np.linalg.qr(design, mode="r")
    determined = np.flatnonzero(np.abs(root.diagonal()) < _COLLINEAR)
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
