"""The rows of a ``pm.MvNormal`` or ``pm.MvStudentT``: observed, with gaps, or latent."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.basic import MvNormalRV, NormalRV, StudentTRV
from scipy.special import gammaln

from pymc_graphs.analysis.forms import Form
from pymc_graphs.analysis.plan import MatrixPlan, Parts, Statistics, Term, register
from pymc_graphs.analysis.refusals import Refusal, Unsupported
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.private import MvStudentTRV, PartialObservedRV
from pymc_graphs.backend.symbolic import core_op, dependents, known_shape, unwrap, without_broadcast
from pymc_graphs.backend.versions import INDEXING_OPS, MatrixInverse, indexed_axes
from pymc_graphs.components.condensed_rows import condense, row_counts
from pymc_graphs.components.scalars import Curve, Use, register_use
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.stepping import is_hidden
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent import missing
from pymc_graphs.kernels.latent.missing import distances
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.tables.checks import check_positive


def read_rows(rv: Tensor) -> Parts | None:
    """Split a multivariate normal or t variable into its data, its parameters and its covariance.

    PyMC turns a table with missing cells into two variables, and either stands for the table.
    """
    data = {"data": rv}
    if isinstance(rv.owner.op, PartialObservedRV):
        (observed, missing), (rv, mask) = rv.owner.outputs, rv.owner.inputs
        data = {"observed": observed, "missing": missing, "mask": mask}
    if not isinstance(rv.owner.op, MvNormalRV | MvStudentTRV):
        return None
    *nu, mean, covariance = rv.owner.op.dist_params(rv.owner)
    parameters = {"mean": without_broadcast(mean)}
    if nu:
        parameters["nu"] = nu[0]
    return Parts(data, parameters, covariance)


def joined_table(values: Point) -> Array:
    """Return the table of `read_rows`, with its imputed cells."""
    if "mask" not in values:
        return values["data"]
    mask = values["mask"]
    table = np.empty(mask.shape)
    table[mask], table[~mask] = values["missing"], values["observed"]
    return table


def imputable_key(model: pm.Model, missing: Tensor) -> str | None:
    """Return the point's name for a table's missing cells, if that table alone gives their law."""
    if missing not in model.free_RVs or model.rvs_to_transforms[missing] is not None:
        return None
    return None if dependents(model, missing) else model.rvs_to_values[missing].name


def tail_log_density(squares: Array, nu: Array | None, size: int) -> float:
    """Sum the normal or Student t log kernel over squared distances in ``size`` dimensions."""
    if nu is None:
        return -0.5 * float(np.sum(squares))
    logs = np.log1p(squares / nu)
    return -0.5 * float((nu + size) * logs.sum() if nu.ndim == 0 else np.sum((nu + size) * logs))


class NormalTerm(Term):
    """A term whose rows are normal, or Student t if it has an input ``nu``."""

    def degrees_of_freedom(self, values: Point) -> float:
        """Return the rows' Student t ``nu``: infinity if normal, NaN if no one number says it."""
        nu = np.unique(values.get("nu", np.inf))
        return float(nu[0]) if len(nu) == 1 and not self._powers else np.nan


@register
class RowsTerm(NormalTerm):
    """A t row is normal given a Gamma weight, and a row with gaps is given its missing cells.

    Missing cells that something else depends on are left to another step, and count as given.
    """

    takes = "covariance"
    # The point's name for the missing cells, if the matrix's step may draw them.
    cells: str | None = None
    # The columns that lack over half of their cells, if the step draws those.
    short_columns: Sequence[int] = ()
    _moments: tuple[int, Array, Array] | None = None

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        return None if is_hidden(rv) else read_rows(rv)

    @classmethod
    def matrix_behind(cls, rv: Tensor) -> Tensor | None:
        has_gaps = isinstance(getattr(rv.owner, "op", None), PartialObservedRV)
        return parts.matrix if has_gaps and (parts := read_rows(rv)) else None

    def set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        if "mask" in tensors and not form.stacked:
            self.cells = imputable_key(model, tensors["missing"])
        if self.cells is not None:
            self.latents = [tensors["missing"]]
            shares = self.inputs.fixed["mask"].reshape(-1, self.p).mean(axis=0)
            self.short_columns = np.flatnonzero(shares > 0.5).tolist()
            self.wants_tempering = bool(self.short_columns)
        self.has_tails = "nu" in tensors
        self.is_latent = self.has_tails or self.cells is not None

    def condense(self, model: pm.Model, start: Point) -> None:
        fixed = self.inputs.fixed
        # Other rows are read only once, or have their moments taken by `statistics`.
        has_one_mean = self.tensors["mean"].ndim <= 1 and "data" in fixed and "index" not in fixed
        if self.inputs.random and not has_one_mean:
            _, self.condensed = condense(model, self.tensors, start)

    def refresh(self) -> None:
        super().refresh()
        self._moments = None
        if "nu" in self.inputs.fixed:
            check_positive(f"nu of {self.name!r}", self.inputs.fixed["nu"])

    def statistics(self, values: Point) -> Statistics:
        data, mean, scales = self._data(values), values["mean"], self.scales(values)
        rows_alike = "index" not in values and mean.ndim <= 1 and scales.ndim <= 1
        if rows_alike and "data" in self.inputs.fixed and data.size:
            # Moments of the data spare a pass over the rows in every draw.
            if self._moments is None:
                rows = data.reshape(-1, self.p)
                centred = rows - rows.mean(axis=0)
                self._moments = len(rows), rows.mean(axis=0), centred.T @ centred
            n, centre, scatter = self._moments
            scatter = scatter + n * np.outer(centre - mean, centre - mean)
            return np.array(float(n)), scatter * np.outer(scales, scales)
        rows = self.residuals(values)
        groups = self.groups(values, rows.shape[:-1])
        return self.scatter(rows.reshape(-1, self.p), groups, values.get("counts"))

    def log_density(self, values: Point, precision: Array) -> float:
        if not self.is_latent:
            return super().log_density(values, precision)
        table, total = self.residuals(values), 0.0
        nu, counts = self.row_nu(values, table), row_counts(values, table[..., 0].size)
        for index, positions in self.groups(values, table.shape[:-1]):
            rows, omega = table.reshape(-1, self.p)[positions], precision[index]
            squares = distances(rows, omega)
            total += 0.5 * counts[positions].sum() * np.linalg.slogdet(omega)[1]
            total += tail_log_density(squares, None if nu is None else nu[positions], self.p)
        return total

    def row_nu(self, values: Point, table: Array) -> Array | None:
        """Return the degrees of freedom of each flat row; None if the rows are normal."""
        return np.broadcast_to(values["nu"], table.shape[:-1]).ravel() if self.has_tails else None

    def data_statistics(self, values: Point, for_rank: bool) -> Statistics | None:
        # Latent rows that stand anywhere in general have the rank that their transform allows.
        harmless = {"mean", "nu", "missing", "data"} if for_rank else {"mean", "nu", "missing"}
        if self._unknown(for_rank) - harmless:
            return None
        return self.rough_statistics(values, centre="mean" in self.inputs.random)

    def rough_statistics(self, values: Point, centre: bool) -> Statistics:
        """Return statistics in which each column has the variance of its observed cells."""
        table, parts = self.residuals(values), []
        observed = ~np.broadcast_to(values.get("mask", np.False_), table.shape).reshape(-1, self.p)
        for index, positions in self.groups(values, table.shape[:-1]):
            seen = observed[positions]
            rows, counts = seen * table.reshape(-1, self.p)[positions], np.maximum(seen.sum(0), 1)
            if centre:
                rows = seen * (rows - rows.sum(axis=0) / counts)
            rows *= np.sqrt(len(rows) / counts)
            parts.append((index, max(0, len(rows) - 1) if centre else len(rows), rows.T @ rows))
        return self.collect(parts)

    def fixed_residuals(self) -> Iterator[Array]:
        if self.inputs.random & {"data", "observed", "mean", "index"}:
            return
        values = self.inputs.fixed | {"missing": np.array(np.nan)}
        rows = self._data(values) - values["mean"]
        for _, positions in self.groups(values, rows.shape[:-1]):
            yield rows.reshape(-1, self.p)[positions]

    def _data(self, values: Point) -> Array:
        data = joined_table(values)
        if data.shape[-1] != self.p:
            raise Refusal(
                f"{self.name!r} has {data.shape[-1]} columns, but its graph prior has {self.p} "
                "nodes. Put the variables in columns and the observations in rows."
            )
        return data

    def residuals(self, values: Point) -> Array:
        """Return the rows, centred and rescaled to have the prior's matrix as their own."""
        errors = self._data(values) - values["mean"]
        return errors if self.is_unscaled else errors * self.scales(values)


# Normal and Student t errors about a mean, for the moves of that mean.


def split_errors(rv: Tensor) -> dict[str, Tensor]:
    """Return a variable's data, its mean, any ``nu``, and its sigma, covariance or precision.

    Where the rows pick their matrices from a stack, ``owners`` says which.
    """
    op = rv.owner.op
    if type(op) in (NormalRV, StudentTRV):
        parameters = reversed(op.dist_params(rv.owner))
        return {"data": rv} | dict(zip(("sigma", "mean", "nu"), parameters, strict=False))
    if (parts := read_rows(rv)) is None:
        raise Unsupported("is not normal or t")
    tensors, matrix = parts.data | parts.parameters, unwrap(parts.matrix)
    if matrix.ndim != 2:
        op = getattr(matrix.owner, "op", None)
        if not isinstance(op, INDEXING_OPS):
            raise Unsupported("has a covariance for each row")
        matrix, *indices = matrix.owner.inputs
        if matrix.ndim != 3 or indexed_axes(op, indices) > 1:
            raise Unsupported("takes a part of a covariance")
        tensors["owners"] = op(pt.arange(known_shape(matrix)[0])[:, None, None], *indices)[
            ..., 0, 0
        ]
    if isinstance(core_op(matrix), MatrixInverse):
        return tensors | {"precision": matrix.owner.inputs[0]}
    return tensors | {"covariance": matrix}


def row_groups(values: Point, shape: tuple[int, ...]) -> list[tuple[Indices | slice, Array]]:
    """Return, for each matrix, the flat positions of its rows in this shape, and its precision."""
    matrices = values["precision" if "precision" in values else "covariance"]
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    precisions = list(stack if "precision" in values else map(inverse, stack))
    if "owners" not in values:
        return [(slice(None), precisions[0])]
    owners = np.broadcast_to(values["owners"], shape).ravel()
    return [(np.flatnonzero(owners == g), omega) for g, omega in enumerate(precisions)]


def squared_distances(values: Point, errors: Array) -> tuple[Array, int]:
    """Return the squared Mahalanobis distance of each row or cell, and its dimension."""
    if "sigma" in values:
        return (errors / values["sigma"]) ** 2, 1
    size, squares = errors.shape[-1], np.empty(errors.shape[:-1])
    for positions, omega in row_groups(values, errors.shape[:-1]):
        squares.reshape(-1)[positions] = distances(
            take_rows(errors.reshape(-1, size), positions), omega
        )
    return squares, size


def take_rows(table: Array, positions: Indices | slice) -> Array:
    """Return ``table[positions]``, several times as quickly."""
    return table[positions] if isinstance(positions, slice) else table.take(positions, axis=0)


def errors_log_density(values: Point, errors: Array) -> float:
    """Return the log density of a variable's errors, but for terms that do not involve them."""
    squares, size = squared_distances(values, errors)
    return tail_log_density(squares, values.get("nu"), size)


def row_spreads(
    rng: np.random.Generator,
    values: Point,
    errors: Array,
    groups: list[tuple[Indices | slice, Array]],
) -> Array | None:
    """Draw the factors given which Student t rows are normal; None if they are normal already."""
    if "nu" not in values:
        return None
    nu = np.broadcast_to(values["nu"], errors.shape[:-1]).ravel()
    rows, spreads = errors.reshape(len(nu), -1), np.empty(len(nu))
    for positions, omega in groups:
        spreads[positions] = missing.draw_spread(
            rng, take_rows(rows, positions), omega, nu[positions]
        )
    return spreads


@register_move
class TailsMonitor(Move):
    """Reports the rows' Student t ``nu``: infinity if normal, NaN if no one number says it."""

    stage = Stage.REPORT

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        return (cls(v, matrix) for v, matrix in enumerate(chain.plan.matrices))

    def __init__(self, v: int, matrix: MatrixPlan) -> None:
        super().__init__(v)
        self._terms = [term for term in matrix.terms if isinstance(term, NormalTerm)]
        self._has_others = bool(matrix.nonconjugate) or len(self._terms) < len(matrix.terms)
        self._varies = any("nu" in term.inputs.random for term in self._terms)
        self._name = matrix.variable.name
        self.stats = {trace_format.entry(self._name, "nu"): np.float64}

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self.state = None
        return chain

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        if self.state is None or self._varies:
            nus = {term.degrees_of_freedom(term.condensed(chain.point)) for term in self._terms}
            self.state = np.nan if len(nus) > 1 or self._has_others else next(iter(nus), np.inf)
        return chain.with_stats({trace_format.entry(self._name, "nu"): self.state})


def _curve_of_nu(values: Point) -> Curve:
    return tails_curve(*squared_distances(values, joined_table(values) - values["mean"]))


def tails_curve(squares: Array, size: int) -> Curve:
    """Return the log density of Student t rows at these squared distances, as a function of nu."""

    def log_density(nu: float) -> float:
        constant = gammaln(0.5 * (nu + size)) - gammaln(0.5 * nu) - 0.5 * size * np.log(nu)
        return squares.size * constant + tail_log_density(squares, np.asarray(nu), size)

    return log_density


@register_use
def _use_as_nu(user: Tensor) -> Use | None:
    with suppress(Unsupported):
        if "nu" in (others := split_errors(user)):
            return Use(_curve_of_nu, others.pop("nu"), others)
    return None
