"""The steps for regression coefficients."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import logit

from pymc_graphs.analysis.logp import Logp
from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor
from pymc_graphs.components.condensed_rows import row_counts
from pymc_graphs.components.normal_rows import joined_table, row_groups, row_spreads, take_rows
from pymc_graphs.components.regression import SpikeSlabCoefficientsRV
from pymc_graphs.components.regression.correction import CorrectedMove, CorrectedState
from pymc_graphs.components.regression.matching import (
    DesignMatrix,
    LinearModel,
    NormalCoefficients,
    Piece,
    RegressionBlock,
    count_responses,
    regression_blocks,
)
from pymc_graphs.distributions.spike_slab import check_mixture
from pymc_graphs.distributions.stepping import guard_value
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent import missing
from pymc_graphs.kernels.latent.regression import (
    MOST_LOOSE,
    Mixture,
    Pieces,
    assign,
    slab_probability,
    sweep_coefficients,
)
from pymc_graphs.step.base import BlockStep, GraphStep, Stats, Totals, Updater
from pymc_graphs.tables.checks import check_finite


class CoefficientVector:
    def __init__(self, plan: RegressionBlock, point: Point, compile_kwargs: CompileOptions) -> None:
        names, self._guards = [rv.name for rv in plan.variables], plan.guards
        ends = list(accumulate(point[name].size for name in names))
        self.count = ends[-1]
        self._spans = dict(zip(names, map(slice, [0, *ends], ends), strict=False))
        self._shapes = {name: point[name].shape for name in names}
        self._parameters = plan.parameters.compiled(compile_kwargs)

    def refresh(self) -> None:
        """Read ``pm.Data`` again."""
        self._parameters.refresh()
        self._prior: Mixture | None = None
        fixed = self._parameters.fixed
        # The variables that have a spike at all.
        self.selected = [n for n in self._spans if np.any(fixed.get(f"pi of {n}", 0.0) != 1)]
        zeros = {f"centre of {name}": np.zeros(()) for name in self._spans}
        self._centres = self._flat_parameter(zeros | fixed, "centre").astype(float)

    def _flat_parameter(self, values: Point, key: str) -> Array:
        parts = (np.broadcast_to(values[f"{key} of {n}"], s) for n, s in self._shapes.items())
        return np.concatenate([part.ravel() for part in parts])

    def read(self, point: Point) -> Array:
        """Return the coefficients, less their prior's centre. Only a ``pm.Normal`` has one."""
        return np.concatenate([point[name].ravel() for name in self._spans]) - self._centres

    def split(self, x: Array) -> Point:
        return {name: x[span].reshape(self._shapes[name]) for name, span in self._spans.items()}

    def write(self, point: Point, x: Array) -> None:
        values = self.split(x + self._centres)
        point.update({name: np.asarray(values[name], point[name].dtype) for name in values})
        for guard, name in self._guards.items():
            point[guard.name] = np.asarray(guard_value(point[name].reshape(1, -1)))

    def prior(self, point: Point) -> Mixture:
        if self._prior is None or self._parameters.random:
            values, keys = self._parameters(point), SpikeSlabCoefficientsRV.parameters
            self._flat = {key: self._flat_parameter(values, key) for key in keys}
            check_mixture(self._flat, np.ravel)
            with np.errstate(divide="ignore"):
                spike = self._flat["v0"] ** -2.0
            self._prior = Mixture(spike, self._flat["v1"] ** -2.0, logit(self._flat["pi"]))
        return self._prior

    def slab_probabilities(self, x: Array) -> Array:
        """These are under the last `prior`."""
        return slab_probability(x, **self._flat)

    def add_to(self, totals: Totals, x: Array) -> None:
        if self.selected:
            chances = self.split(self.slab_probabilities(x))
            for name in self.selected:
                totals.add(name, "slab", chances[name])


# The likelihood of a table whose mean is linear in the coefficients, as a quadratic.


# Missing cells are integrated out where a column lacks more than this share, and their patterns
# are few, or few for so many coefficients. Otherwise the imputed values serve.
_GAPPY, _FEW_PATTERNS, _MOST_WORK = 0.2, 10, 3e6


class QuadraticLikelihood:
    def __init__(self, table: LinearModel) -> None:
        self.name, self._cells = table.name, table.cells
        self._inputs, self._reader = table.inputs, table.design

    def refresh(self, count: int) -> None:
        """Read the data again. There are ``count`` coefficients."""
        self._inputs.refresh()
        for key, value in self._inputs.fixed.items():
            check_finite(f"The {key} in {self.name!r}", value)
        self._design: DesignMatrix | None = None
        self._grams: dict[int, Array] = {}
        self._patterns = None
        if self._cells is not None:
            mask = self._inputs.fixed["mask"]
            mask = mask.reshape(-1, mask.shape[-1])
            patterns = missing.find_patterns(mask)
            affordable = len(patterns.masks) <= max(_FEW_PATTERNS, _MOST_WORK / count**2)
            shares = np.average(mask, axis=0, weights=row_counts(self._inputs.fixed, len(mask)))
            self._patterns = patterns if affordable and shares.max() > _GAPPY else None

    def pieces(self, rng: np.random.Generator, point: Point) -> list[Piece]:
        """Return the likelihood at the point, given fresh weights for any Student t errors."""
        values = self._inputs(point)
        errors = joined_table(values) - values["mean"]
        shape, q = errors.shape, count_responses(values, errors)
        if self._design is None or self._reader.varies:
            self._design, self._grams = self._reader(point, shape, q, self._design), {}
            check_finite(f"The design of {self.name!r}", self._design.matrix)
        if "sigma" in values:
            return self._independent(rng, errors, values, q)
        if "owners" in self._inputs.random:
            self._grams = {}
        groups = row_groups(values, shape[:-1])
        spread, errors = row_spreads(rng, values, errors, groups), errors.reshape(-1, q)
        if self._patterns is None:
            return [
                self._piece(g, rows, errors, spread, omega)
                for g, (rows, omega) in enumerate(groups)
            ]
        ((_, omega),) = groups
        self._law = np.array(omega, order="C"), np.ones(len(errors)) if spread is None else spread
        return [
            self._piece(t, rows, errors, spread, missing.observed_precision(omega, mask))
            for t, (mask, rows) in enumerate(missing.each_pattern(self._patterns))
        ]

    def _independent(
        self, rng: np.random.Generator, errors: Array, values: Point, q: int
    ) -> list[Piece]:
        spreads = np.broadcast_to(values["sigma"], errors.shape)
        if "nu" in values:
            squares = values["nu"] * spreads**2 + errors**2
            spreads = np.sqrt(squares / rng.chisquare(values["nu"] + 1.0, errors.shape))
        errors, spreads = errors.reshape(-1, q), spreads.reshape(-1, q)
        if (spreads == spreads[0]).all():
            return [self._piece(0, slice(None), errors, None, np.diag(spreads[0] ** -2.0))]
        columns = zip(spreads.T, np.eye(q), strict=True)
        return [
            self._piece(0, slice(None), errors, spread, np.diag(one)) for spread, one in columns
        ]

    def _piece(
        self, key: int, rows: Indices | slice, errors: Array, spread: Array | None, omega: Array
    ) -> Piece:
        assert self._design is not None
        matrix, errors = take_rows(self._design.matrix, rows), take_rows(errors, rows)
        weighted = matrix if spread is None else matrix / spread[rows, None] ** 2
        if spread is None and key not in self._grams:
            self._grams[key] = matrix.T @ matrix
        gram = self._grams[key] if spread is None else weighted.T @ matrix
        return Piece(gram, omega, errors.T @ weighted, *self._design[1:])

    def redraw_cells(self, rng: np.random.Generator, point: Point) -> None:
        """Redraw any missing cells that `pieces` integrated out, before anything reads them."""
        if self._patterns is not None and self._cells is not None:
            values, (omega, spread) = self._inputs(point), self._law
            errors = np.ascontiguousarray(joined_table(values) - values["mean"])
            missing.impute(rng, errors.reshape(-1, len(omega)), omega, self._patterns, spread)
            cells = (errors + values["mean"])[values["mask"]]
            point[self._cells] = cells.astype(point[self._cells].dtype)


# The step for spike-and-slab regression coefficients.


class _RegressionUpdater(Updater):
    """Draws the coefficients that share their likelihoods."""

    state: CorrectedState | None
    _blocks: tuple[Indices, Indices] | None

    def __init__(
        self, model: pm.Model, plan: RegressionBlock, point: Point, compile_kwargs: CompileOptions
    ) -> None:
        self.name, self.description = plan.variables[0].name, str(plan)
        self.variables = [*plan.variables, *plan.guards]
        self._tables = [
            QuadraticLikelihood(table.compiled(compile_kwargs)) for table in plan.tables
        ]
        self._general, self.stats = None, {}
        if plan.nonconjugate:
            density = Logp(model, plan.variables, plan.nonconjugate).compiled(compile_kwargs)
            self._general = CorrectedMove(density, plan.variables, point)
            self.stats = {f"{self.name}_acceptance": np.float64}
        self._joined = CoefficientVector(plan, point, compile_kwargs)
        self.start_chain()

    def start_chain(self) -> None:
        self.state, self._blocks = None, None
        self._joined.refresh()
        for table in self._tables:
            table.refresh(self._joined.count)

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        joined, x = self._joined, self._joined.read(point)
        parts = [piece for table in self._tables for piece in table.pieces(rng, point)]
        pieces, prior, stats = _padded(parts, len(x)), joined.prior(point), Stats()
        if self._general is None:
            if self._blocks is None:
                self._blocks = _blocks(pieces)
            for _ in range(sweeps):
                sweep_coefficients(rng, x, pieces, prior, *self._blocks)
        else:
            self.state, start = self._general.prepare(self.state, point, x, pieces, prior, tune)
            pieces = _padded([*parts, self._general.stand_in(self.state, x)], len(x))
            assign(pieces, x, np.arange(len(x)), start)
            rates = [
                self._general.sweep(rng, self.state, x, pieces, prior, tune) for _ in range(sweeps)
            ]
            stats = {f"{self.name}_acceptance": float(np.mean(rates))}
        if not np.isfinite(x).all():
            raise np.linalg.LinAlgError("the coefficients' precision is singular")
        joined.write(point, x)
        if self.totals is not None:
            joined.add_to(self.totals, x)
        for table in self._tables:
            table.redraw_cells(rng, point)
        return stats


def _padded(parts: list[Piece], count: int) -> Pieces:
    def stack(arrays: Sequence[Array]) -> Array:
        if len(set(map(np.shape, arrays))) == 1:
            return np.array(arrays, float, order="C")
        result = np.zeros((len(arrays), *np.max([(0, 0), *map(np.shape, arrays)], axis=0)))
        for padded, array in zip(result, arrays, strict=True):
            padded[: array.shape[0], : array.shape[1]] = array
        return result

    fields = [[part[i] for part in parts] for i in range(len(Piece._fields))]
    starts = np.array([0, *accumulate(map(len, fields[3]))])
    nothing = np.empty((0, count), np.int64)
    cells: list[Indices] = [np.concatenate([nothing, *layers]) for layers in fields[3:]]
    grams, precisions, scores = map(stack, fields[:3])
    return Pieces(grams, precisions, scores, starts, *cells)


def _blocks(pieces: Pieces) -> tuple[Indices, Indices]:
    """Return one block if it is small; else one for each response, and then for each predictor."""
    count = pieces.predictors.shape[1]
    if count <= MOST_LOOSE:
        return np.arange(count), np.array([0, count])
    # Each coefficient goes by its first cell. One that has none is a block by itself.
    unused = np.arange(count)[None]
    cells = [np.vstack([places, unused]) for places in (pieces.responses, pieces.predictors)]
    layers = (cells[0] >= 0).argmax(axis=0)
    if not pieces.responses.any():
        del cells[1]
    keys = [places[layers, np.arange(count)] for places in cells]
    joined = np.concatenate([(2 * layers + i) * 2**32 + key for i, key in enumerate(keys)])
    order = np.argsort(joined, kind="stable")
    return order % count, np.flatnonzero(np.diff(joined[order], prepend=-1, append=-1))


class CoefficientGibbs(GraphStep):
    """Block sampler for `SpikeSlabCoefficients`.

    ``pm.sample`` picks it without being asked. Where they enter a normal or Student t mean
    linearly, the draws are conjugate, at ``O(k^2 q + k q^2)`` for ``k`` predictors and ``q``
    responses. Any other use is corrected for by PyMC's ``logp``. For coefficients ``B``,
    ``sample_stats`` then holds ``B_acceptance``.

    Parameters
    ----------
    vars : list of variables, optional
        By default all that it suits.
    sweeps : int, default 1
        Passes over the coefficients for each draw.
    model, rng, **kwargs
        As for any step method of PyMC.

    See Also
    --------
    SpikeSlabCoefficients : What it samples.
    """

    name = "coefficient_gibbs"
    _family = "coefficients"

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        sweeps: int = 1,
        *,
        model: pm.Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, sweeps, model=model, rng=rng, **kwargs)

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        plans = regression_blocks(model, rvs)
        return [_RegressionUpdater(model, plan, point, compile_kwargs) for plan in plans]


class NormalGibbs(BlockStep):
    """Draws the ``pm.Normal`` coefficients that the plan lists."""

    name = "normal_gibbs"
    serves = NormalCoefficients

    def _updater(
        self,
        model: pm.Model,
        block: NormalCoefficients,
        point: Point,
        compile_kwargs: CompileOptions,
    ) -> Updater:
        return _RegressionUpdater(model, block, point, compile_kwargs)
