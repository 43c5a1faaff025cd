"""The rows of `learn_graph` where they have lags, weights, or subjects with laws of their own.

A ``pm.MvNormal`` cannot say that its mean depends on its own missing cells, or on its own values as
a copula's scores. So this private distribution holds the whole table, as ``pm.AR`` holds a series.
Its logp has an entry for each row, given the rows before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution
from pytensor import shared
from pytensor.tensor.random.op import RandomVariable
from scipy.special import gammaln

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import PartialObservedRV, log_densities, support_points
from pymc_graphs.components.missing_cells import row_laws
from pymc_graphs.components.normal_rows import joined_table, tails_curve
from pymc_graphs.components.scalars import Curve, Use, register_use
from pymc_graphs.distributions.parameters import checked_cholesky, log_determinant, times_own_matrix
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.latent.series import Laws, Links, find_distances, find_errors

# ``others`` are the rows that the variable does not hold. ``means`` has a row for each subject,
# and ``slopes`` one for each column of the design. ``lags`` and ``precisions`` may be stacks.
# ``first`` is the precision of the rows that lack a lag, and ``nu`` counts only for Student t rows.
PARAMETERS = ("held", "others", "means", "slopes", "lags", "precisions", "first", "nu")


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is fixed. Its arrays cover every row of the table."""

    # The observed cells, and NaN for the others.
    table: Array
    # Which rows the variable holds, and for each lag the row that many steps before, or -1.
    held: Mask
    previous: Indices
    # Each row's place in ``means``, and its flat places in ``lags`` and in ``precisions``.
    subjects: Indices
    lag_owners: Indices
    owners: Indices
    design: Array
    # Which columns of the design are trends. The lags pass on the effects of the others.
    is_trend: Mask
    has_tails: bool
    # What the likelihood adds to the diagonal of each matrix's scatter.
    added_squares: Array
    # The names of the variables behind the parameters, by their roles in `SeriesTerm`.
    roles: dict[str, str]
    # The names of the variables that make up ``slopes``, in order.
    coefficients: tuple[str, ...]
    # The subjects' means are centred on ``between @ slopes``. The lags are centred on
    # ``contrasts`` times those of the population, and vary in these units.
    between: Array
    contrasts: Array
    lag_units: Array
    # For a copula: the table that is ranked, and the rows that are ranked together.
    ranked: Array | None = None
    margins: tuple[Indices, ...] = ()
    # Survey weights, by which the log density of each completed row is multiplied.
    weights: Array | None = None

    @property
    def is_first(self) -> Mask:
        """Which rows lack a lag."""
        return (self.previous < 0).any(axis=0)

    @property
    def trend_design(self) -> Array:
        return self.design * self.is_trend


class SeriesRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "layout")
    name = "graphs_series"
    dtype = "float64"
    _print_name = ("Series", "\\operatorname{Series}")

    def __init__(self, *args: Any, layout: Layout, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.layout = layout

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        """Draw each row given the observed cells before it, and given drawn ones for the others."""
        _, others, means, slopes, lags, precisions, first, nu, size = arguments
        layout, p = self.layout, len(first)
        if size is not None and len(size):
            raise NotImplementedError("The rows of learn_graph can be drawn one table at a time.")
        stack = np.concatenate([precisions.reshape(-1, p, p), first[None]])
        roots = np.linalg.cholesky(np.linalg.inv(stack))
        noise = rng.standard_normal(layout.table.shape)
        if layout.has_tails:
            noise /= np.sqrt(rng.chisquare(nu, (len(noise), 1)) / nu)
        base = means[layout.subjects]
        draws = np.einsum("nij,nj->ni", roots[np.where(layout.is_first, -1, layout.owners)], noise)
        slopes = slopes[: layout.design.shape[1]]
        draws += base + layout.design @ slopes
        trends = layout.trend_design @ slopes
        known, lags = layout.table.copy(), lags.reshape(-1, *lags.shape[-3:])
        gaps = np.isnan(known)
        draws[~layout.held] = others[: np.sum(~layout.held)]
        waiting = layout.held & ~layout.is_first
        known[gaps & ~waiting[:, None]] = draws[gaps & ~waiting[:, None]]
        while waiting.any():
            rows = np.flatnonzero(waiting)
            rows = rows[~np.isnan(known[layout.previous[:, rows]]).any(axis=(0, 2))]
            previous = layout.previous[:, rows]
            earlier = known[previous] - trends[previous] - base[rows]
            for owner in np.unique(layout.lag_owners[rows]):
                own = layout.lag_owners[rows] == owner
                draws[rows[own]] += np.sum(earlier[:, own] @ lags[owner], axis=0)
            known[rows], waiting[rows] = np.where(gaps[rows], draws[rows], known[rows]), False
        return draws[layout.held]


class Series(Distribution):
    rv_type = SeriesRV

    @classmethod
    def rv_op(cls, *parameters: Tensor, layout: Layout, size: Any = None) -> Tensor:
        """The stacks' leading axes are core dimensions, since each row picks from them."""
        named = dict(zip(PARAMETERS, parameters, strict=True))
        lags = "".join(f"l{axis}," for axis in range(named["lags"].ndim - 2))
        stack = "".join(f"m{axis}," for axis in range(named["precisions"].ndim - 2))
        signature = f"(n),(o,p),(s,p),(k,p),({lags}p,p),({stack}p,p),(p,p),()->(n,p)"
        op, rng = SeriesRV(signature=signature, layout=layout), shared(np.random.default_rng())
        return op.make_node(rng, size, *parameters).outputs[1]

    @classmethod
    def dist(cls, layout: Layout, parameters: dict[str, Any], **kwargs: Any) -> Tensor:
        tensors = [pt.as_tensor_variable(parameters[name]) for name in PARAMETERS[1:]]
        held = pt.constant(np.flatnonzero(layout.held))
        return super().dist([held, *tensors], layout=layout, **kwargs)


def series_behind(rv: Tensor) -> Tensor | None:
    """Return the `Series` that a variable is, or whose observed or missing cells it is."""
    if isinstance(getattr(rv.owner, "op", None), PartialObservedRV):
        rv = rv.owner.inputs[0]
    return rv if isinstance(getattr(rv.owner, "op", None), SeriesRV) else None


def series_parameters(series: Tensor) -> dict[str, Tensor]:
    return dict(zip(PARAMETERS, series.owner.op.dist_params(series.owner), strict=True))


@support_points.register(SeriesRV)
def _support_point(op: SeriesRV, rv: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor) -> Tensor:
    return inputs[PARAMETERS.index("means")][op.layout.subjects[op.layout.held]]


def series_errors(
    layout: Layout, value: Tensor, parameters: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Indices]:
    """Return the errors of the held rows, a stack of precisions, and each row's place in that."""
    _, others, means, slopes, lags, precisions, first, _ = parameters
    held, p = layout.held, layout.table.shape[1]
    base, is_first = means[layout.subjects[held]], layout.is_first[held]
    errors = value - base
    if layout.design.any():
        errors -= pt.dot(layout.design[held], slopes)
    # The table is the held rows, followed by the others.
    table, places = pt.concatenate([value, others]), np.argsort(np.argsort(~held, kind="stable"))
    for lag, previous in enumerate(layout.previous[:, held]):
        earlier = table[places[previous]] - base
        if layout.is_trend.any():
            earlier -= pt.dot(layout.trend_design[previous], slopes)
        stack = lags[..., lag, :, :].reshape((-1, p, p))
        errors -= times_own_matrix(earlier * ~is_first[:, None], stack, layout.lag_owners[held], p)
    stack = pt.concatenate([precisions.reshape((-1, p, p)), first[None]])
    return errors, stack, np.where(is_first, len(layout.added_squares), layout.owners[held])


@row_laws.register(SeriesRV)
def _row_laws(
    op: SeriesRV, parameters: Sequence[Tensor], value: Tensor, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Indices, Tensor | None]:
    nu = parameters[-1] * np.ones(shape[:-1]) if op.layout.has_tails else None
    return *series_errors(op.layout, value, parameters), nu


@log_densities.register(SeriesRV)
def _logp(
    op: SeriesRV,
    values: Sequence[Tensor],
    rng: Tensor,
    size: Tensor,
    *parameters: Tensor,
    **kwargs: Any,
) -> Tensor:
    (value,), layout, nu = values, op.layout, parameters[-1]
    errors, stack, owners = series_errors(layout, value, parameters)
    p = layout.table.shape[1]
    factors, is_valid = checked_cholesky(stack)
    squares = (times_own_matrix(errors, factors, owners, p) ** 2).sum(axis=1)
    logp = 0.5 * (log_determinant(factors)[owners] - p * np.log(2.0 * np.pi))
    if layout.has_tails:
        logp += pt.gammaln(0.5 * (nu + p)) - pt.gammaln(0.5 * nu) - 0.5 * p * pt.log(0.5 * nu)
        logp -= 0.5 * (nu + p) * pt.log1p(squares / nu)
    else:
        logp -= 0.5 * squares
    if layout.added_squares.any():
        added_squares = np.vstack([layout.added_squares, np.zeros(p)])
        penalties = (pt.diagonal(stack, axis1=1, axis2=2) * added_squares).sum(axis=1)
        logp -= 0.5 * penalties[owners] / np.bincount(owners)[owners]
    if layout.weights is not None:
        logp *= layout.weights[layout.held]
    return check_parameters(logp, pt.all(is_valid), nu > 0, msg="valid precisions and nu")


# The rows of a `Series`, as the kernels see them.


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


class Strata:
    """The sets of rows that share a mean, lags and a precision.

    Those with lags come first. If subjects have lags of their own, there is one for each, in order.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.p = layout, layout.table.shape[1]
        is_first, (lags, n) = layout.is_first, layout.previous.shape
        # The first rows have a matrix and lags of their own, behind the others. Their lags are 0.
        self.matrices, self.lag_stacks = len(layout.added_squares), len(layout.contrasts)
        keys = np.column_stack([layout.lag_owners, layout.owners, layout.subjects])
        keys[is_first, :2] = self.lag_stacks, self.matrices
        empty = np.setdiff1d(np.arange(self.lag_stacks), keys[:, 0])
        keys = np.vstack([keys, empty[:, None] * [1, 0, 0]])
        distinct, strata = np.unique(keys, axis=0, return_inverse=True)
        self.lag_owners, self.owners, self.subjects = distinct.T.copy()
        self.with_lags = slice(np.sum(self.lag_owners < self.lag_stacks))
        following = np.full((lags, n + 1), -1)
        for lag, previous in enumerate(layout.previous):
            following[lag, previous] = np.arange(n)
        self.links = Links(layout.previous.copy(), following[:, :n].copy(), strata.ravel()[:n])
        # The first rows are taken as given unless their precision is a variable.
        self.counted = ~is_first | ("first" in layout.roles)
        self.weights = np.where(
            self.counted, 1.0 if layout.weights is None else layout.weights, 0.0
        )
        self.sizes = np.bincount(self.links.strata, self.weights, len(distinct))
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
        return find_distances(errors, self.links.strata, laws.precisions), laws

    def log_density(self, values: Point, precisions: Array, rows: Mask) -> float:
        """Return that of some rows, which must include all that have lags, up to a constant."""
        (squares, laws), nu = self.distances(values, precisions), values.get("nu")
        weights, squares, p = self.weights[rows], squares[rows], self.p
        densities = 0.5 * np.linalg.slogdet(laws.precisions)[1][self.links.strata[rows]]
        if nu is None:
            densities -= 0.5 * squares
        else:
            densities += gammaln(0.5 * (nu + p)) - gammaln(0.5 * nu) - 0.5 * p * np.log(nu)
            densities -= 0.5 * (nu + p) * np.log1p(squares / nu)
        diagonals = precisions.reshape(-1, self.p, self.p).diagonal(axis1=1, axis2=2)
        return float(weights @ densities - 0.5 * np.vdot(diagonals, self.layout.added_squares))


def _series_tails(strata: Strata, values: Point) -> Curve:
    squares, _ = strata.distances(values, values["precisions"])
    return tails_curve(squares[strata.layout.held], strata.p)


@register_use
def _use_as_nu(user: Tensor) -> Use | None:
    if (series := split_series(user)) is None or not series[0].has_tails:
        return None
    layout, data, parameters = series
    return Use(partial(_series_tails, Strata(layout)), parameters.pop("nu"), data | parameters)
