"""The rows of a `Series`, as the kernels see them."""

import numpy as np
from scipy.special import gammaln

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.distributions.series import Layout, series_behind, series_parameters
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.latent.series import Laws, Links, find_distances, find_errors
from pymc_graphs.terms.conjugate.rows import joined_table


def split_series(rv: Tensor) -> tuple[Layout, dict[str, Tensor], dict[str, Tensor]] | None:
    """Return a series' layout, its data and its parameters; None for any other variable."""
    if (series := series_behind(rv)) is None:
        return None
    data, layout = {"data": rv}, series.owner.op.layout
    if series is not rv:
        (observed, missing), (_, mask) = rv.owner.outputs, rv.owner.inputs
        data = {"observed": observed, "missing": missing, "mask": mask}
    parameters = series_parameters(series)
    del parameters["held"]
    if not layout.has_tails:
        del parameters["nu"]
    return layout, data, parameters


class Cohorts:
    """The sets of rows that share a mean, lags and a precision.

    Those with lags come first. If subjects have lags of their own, there is one for each, in order.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.p = layout, layout.table.shape[1]
        is_first, (lags, n) = layout.is_first, layout.previous.shape
        # The first rows have a matrix and lags of their own, behind the others. Their lags are 0.
        self.matrices, self.lag_stacks = len(layout.floors), len(layout.contrasts)
        keys = np.column_stack([layout.lag_owners, layout.owners, layout.subjects])
        keys[is_first, :2] = self.lag_stacks, self.matrices
        empty = np.setdiff1d(np.arange(self.lag_stacks), keys[:, 0])
        keys = np.vstack([keys, empty[:, None] * [1, 0, 0]])
        distinct, cohorts = np.unique(keys, axis=0, return_inverse=True)
        self.lag_owners, self.owners, self.subjects = distinct.T.copy()
        self.with_lags = slice(np.sum(self.lag_owners < self.lag_stacks))
        following = np.full((lags, n + 1), -1)
        for lag, previous in enumerate(layout.previous):
            following[lag, previous] = np.arange(n)
        self.links = Links(layout.previous.copy(), following[:, :n].copy(), cohorts.ravel()[:n])
        # The first rows are taken as given unless their precision is a variable.
        self.counted = ~is_first | ("first" in layout.roles)
        self.weights = np.where(
            self.counted, 1.0 if layout.weights is None else layout.weights, 0.0
        )
        self.sizes = np.bincount(self.links.cohorts, self.weights, len(distinct))
        # The design, followed by the trends' columns at each of the earlier rows.
        self.trends = np.flatnonzero(layout.is_trend)
        earlier = layout.design[:, self.trends][layout.previous] * ~is_first[:, None]
        self.wide_design = np.hstack([layout.design, *earlier])

    def table(self, values: Point) -> Array:
        table, held = np.empty(self.layout.table.shape), self.layout.held
        table[held], table[~held] = joined_table(values), values["others"][: np.sum(~held)]
        return table

    def slopes(self, values: Point) -> Array:
        return values["slopes"][: self.layout.design.shape[1]]

    def lags(self, values: Point) -> Array:
        """Return the stack of lags, each with a row for every lag and node."""
        rows = len(self.layout.previous) * self.p
        return values["lags"].reshape(self.lag_stacks, -1, self.p)[:, :rows]

    def laws(self, means: Array, lags: Array, precisions: Array, first: Array) -> Laws:
        lags = np.concatenate([lags, np.zeros_like(lags[:1])])
        precisions = np.concatenate([precisions.reshape(-1, self.p, self.p), first[None]])
        parts = means[self.subjects], lags[self.lag_owners], precisions[self.owners]
        return Laws(*map(np.ascontiguousarray, parts))

    def errors(self, table: Array, slopes: Array, laws: Laws) -> Array:
        shifts = self.layout.design @ slopes
        if len(self.trends):
            trends = self.layout.design[:, self.trends] @ slopes[self.trends]
            table, shifts = table - trends, shifts - trends
        return find_errors(table, shifts, self.links, laws)

    def distances(self, values: Point, precisions: Array) -> tuple[Array, Laws]:
        """Return each row's squared Mahalanobis distance, and the laws behind it."""
        laws = self.laws(values["means"], self.lags(values), precisions, values["first"])
        errors = self.errors(self.table(values), self.slopes(values), laws)
        return find_distances(errors, self.links.cohorts, laws.precisions), laws

    def log_density(self, values: Point, precisions: Array, rows: Mask) -> float:
        """Return that of some rows, which must include all that have lags, up to a constant."""
        (squares, laws), nu = self.distances(values, precisions), values.get("nu")
        weights, squares, p = self.weights[rows], squares[rows], self.p
        densities = 0.5 * np.linalg.slogdet(laws.precisions)[1][self.links.cohorts[rows]]
        if nu is None:
            densities -= 0.5 * squares
        else:
            densities += gammaln(0.5 * (nu + p)) - gammaln(0.5 * nu) - 0.5 * p * np.log(nu)
            densities -= 0.5 * (nu + p) * np.log1p(squares / nu)
        diagonals = precisions.reshape(-1, self.p, self.p).diagonal(axis1=1, axis2=2)
        return float(weights @ densities - 0.5 * np.vdot(diagonals, self.layout.floors))
