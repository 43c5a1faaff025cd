"""The step for spike-and-slab regression coefficients."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.regression import MOST_LOOSE, Pieces, assign, sweep_coefficients
from pymc_graphs.steps.base import GraphStep, Stats, Updater
from pymc_graphs.steps.coefficients.general import GeneralMove, GeneralState
from pymc_graphs.steps.coefficients.joined import Joined
from pymc_graphs.steps.coefficients.tables import Piece, Table
from pymc_graphs.steps.hyperparameters import HyperparameterStep
from pymc_graphs.terms.plan import RegressionPlan
from pymc_graphs.terms.reading import read_plan, regression_plans
from pymc_graphs.terms.rest import Logp


class _RegressionUpdater(Updater):
    """Draws the coefficients that share their likelihoods."""

    state: GeneralState | None
    _blocks: tuple[Indices, Indices] | None

    def __init__(
        self, model: pm.Model, plan: RegressionPlan, point: Point, compile_kwargs: CompileOptions
    ) -> None:
        self.name, self.description = plan.priors[0].name, str(plan)
        self.variables = [*plan.priors, *plan.seals]
        self._tables = [Table(table.compiled(compile_kwargs)) for table in plan.tables]
        self._general, self.stats = None, {}
        if plan.rest:
            density = Logp(model, plan.priors, plan.rest).compiled(compile_kwargs)
            self._general = GeneralMove(density, plan.priors, point)
            self.stats = {f"{self.name}_acceptance": np.float64}
        self._joined = Joined(plan, point, compile_kwargs)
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
        plans = regression_plans(model, rvs)
        return [_RegressionUpdater(model, plan, point, compile_kwargs) for plan in plans]


class NormalGibbs(HyperparameterStep):
    """Draws the ``pm.Normal`` coefficients that the plan lists."""

    name = "normal_gibbs"

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        plans = (plan for plan in read_plan(model).normal_regressions if plan.priors[0] in rvs)
        return [_RegressionUpdater(model, plan, point, compile_kwargs) for plan in plans]
