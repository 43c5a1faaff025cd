"""The moves of a latent layer: of its cells, its nuisance parameters and its scales."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_graphs.analysis.inputs import Given, flattened, shifted
from pymc_graphs.analysis.plan import Group
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.analysis.variables import flat_stack
from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.components.latent_layer import Layer
from pymc_graphs.components.latent_layer.density import Density
from pymc_graphs.kernels.arrays import Array, outer
from pymc_graphs.kernels.latent import cells
from pymc_graphs.kernels.latent.cells import RowLaw
from pymc_graphs.step.hamiltonian import (
    Visit,
    differenced_curvature,
    hamiltonian_move,
    made_definite,
    tuned_step,
)
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.step.sampler import ACCEPTANCE, Scaling, rescaling

# Moving a layer's nuisance parameters while its rows follow.
#
# A mean given the rows is far tighter than given the data, and a regression beside the rows is
# pinned by them wherever the data are strong. So the residuals shift by ``response @ change``,
# which under a normal approximation keeps them at the same place in their conditional law. Any
# fixed response preserves volume. Hamiltonian dynamics then run on the nuisance parameters alone.


_LONGEST_STEP, _DURATION, _MOST_STEPS = 0.8, 1.5, 8


@dataclass
class Drift:
    # For each direction of unit curvature: the change of the nuisance parameters, and of the
    # residuals.
    directions: Array
    responses: Array
    step: float = 0.5


def _pull(residuals: Array, law: RowLaw) -> Array:
    """Return minus the gradient of the rows' log prior."""
    scaled = residuals * law.scales
    if len(law.precisions) == 1:
        return scaled @ law.precisions[0] * law.scales
    return np.einsum("ij,ijk->ik", scaled, law.precisions[law.owners]) * law.scales


def fit_drift(
    density: Density, residuals: Array, given: Given, count: int, law: RowLaw
) -> Drift | None:
    """Take the Hessian at a point by differences. The first ``count`` inputs are to move."""
    (n, p), start = residuals.shape, flattened(given[:count])
    small = max(np.finfo(value.dtype).eps for value in given[:count]) ** 0.4
    _, along_rows, _ = density.gradient(residuals, given)
    # The density is a sum over rows, so one shift of a column gives that column of every block.
    blocks = law.precisions[law.owners] * law.scales[:, :, None] * law.scales[:, None, :]
    steps = small / np.sqrt(blocks.diagonal(axis1=1, axis2=2))
    if density.cells.shape[1] == p:  # a sum over cells, whose diagonal blocks one shift gives
        moved = density.gradient(residuals + steps, given)[1]
        blocks[:, np.arange(p), np.arange(p)] -= (moved - along_rows) / steps
    else:
        for j in range(p):
            moved = density.gradient(residuals + steps * (np.arange(p) == j), given)[1]
            blocks[:, j] -= (moved - along_rows) / steps[:, j, None]

    def slope(change: Array) -> Array:
        _, of_rows, of_others = density.gradient(residuals, shifted(given, change))
        return flattened([of_others, of_rows])

    differences = differenced_curvature(slope, small * (0.01 + np.abs(start)))
    curvature, cross = (
        differences[:, : len(start)],
        -differences[:, len(start) :].T.reshape(n, p, -1),
    )
    if not all(np.isfinite(part).all() for part in (blocks, cross, curvature)):
        return None
    try:
        np.linalg.cholesky(blocks)
        responses = np.linalg.solve(blocks, cross).reshape(n * p, -1)
    except np.linalg.LinAlgError:
        values, vectors = made_definite(blocks)
        responses = ((vectors / values[:, None]) @ vectors.swapaxes(1, 2) @ cross).reshape(
            n * p, -1
        )
    values, vectors = made_definite(curvature - cross.reshape(n * p, -1).T @ responses)
    directions = (vectors / np.sqrt(values)).T
    return Drift(directions, directions @ responses.T)


def drift(
    rng: np.random.Generator,
    plan: Drift,
    density: Density,
    residuals: Array,
    given: Given,
    law: RowLaw,
    gain: float,
) -> tuple[Array, Given]:
    """Make one Hamiltonian move, and adapt its step by ``gain``."""

    def moved_to(place: Array) -> tuple[Array, Given]:
        rows = residuals + (place @ plan.responses).reshape(residuals.shape)
        return rows, shifted(given, place @ plan.directions)

    def visit(place: Array) -> Visit:
        rows, moved = moved_to(place)
        value, along_rows, along_others = density.gradient(rows, moved)
        if not np.isfinite(value):
            return Visit(-np.inf, np.zeros_like(place))
        pull = _pull(rows, law)
        slope = plan.responses @ (along_rows - pull).ravel() + plan.directions @ along_others
        return Visit(value - 0.5 * float(np.vdot(rows, pull)), slope)

    count = min(_MOST_STEPS, int(np.ceil(_DURATION / plan.step)))
    place, chance = hamiltonian_move(rng, visit, len(plan.directions), plan.step, count)
    plan.step = tuned_step(plan.step, chance, gain, _LONGEST_STEP)
    return moved_to(place)


# Each cell's own posterior, as tuning has seen it, from which the cell can be proposed afresh.
#
# Where a cell's law hardly depends on the rest of its row, nearly all such jumps pass, and they mix
# faster than the steps of a random walk. Steps come in between, since only they serve the tails.


# A proposal is this much wider than the cell's draws. It needs so many of them.
_WIDENING, _FEWEST_SWEEPS = 1.1, 100
# Jumps make this many of every four sweeps, where more than this share of them pass.
_JUMPS, _WORTHWHILE = 3, 0.45


class RecentMoments:
    """The means and variances of an array, over about the latest quarter of its values."""

    def __init__(self, first: Array) -> None:
        self.means, self.variances, self.count = first.copy(), np.zeros(first.shape), 0

    def observe(self, values: Array) -> None:
        self.count += 1
        weight, gaps = 1.0 / (1.0 + (self.count - 1) / 4.0), values - self.means
        self.means += weight * gaps
        self.variances = (1.0 - weight) * (self.variances + weight * gaps**2)


class CellMargins(RecentMoments):
    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.spreads = np.ones(rows.shape)
        # The sweeps so far, in tuning and beyond, and the share of recent jumps that passed.
        self.sweeps, self.acceptance = 0, 0.0

    def observe(self, values: Array) -> None:
        """Take in the rows after a sweep of tuning."""
        super().observe(values)
        self.spreads = _WIDENING * np.sqrt(self.variances) + 1e-12

    def observe_jumps(self, acceptance: float) -> None:
        self.acceptance += 0.1 * (acceptance - self.acceptance)

    def is_time_to_jump(self, tune: bool) -> bool:
        """Count a sweep. Tuning goes on trying jumps that do not yet pay."""
        self.sweeps += 1
        if self.count < _FEWEST_SWEEPS:
            return False
        jumps = _JUMPS if self.acceptance > _WORTHWHILE else int(tune)
        return self.sweeps % 4 < jumps


# How much work a draw of a latent layer does. Tuning sets it, and it is then fixed.


# The least and the most cycles of a draw, and the most cells that it evaluates.
_CYCLES, _MOST_CYCLES, _MOST_EVALUATED = 12, 40, 4e5


class Residuals(NamedTuple):
    """A layer's rows less their mean, and its nuisance parameters, while a draw lasts."""

    rows: Array
    given: Given
    # What gives the rows the matrix as their own, and the rows of each matrix.
    factors: Array
    groups: list[Group]
    # In tuning, the variance of the log of each column's size; and the cycles of a draw.
    size_variances: Array
    cycles: int


def with_residuals(chain: Chain, v: int, layer: Layer, residuals: Residuals) -> Chain:
    statistics = layer.term.scatter(residuals.rows * residuals.factors, residuals.groups)
    return chain.with_statistics(v, layer.term, statistics).with_latents(layer, residuals)


def needed_cycles(rows: Array, size_variances: Array, evaluations: int) -> int:
    """Return the cycles for a layer whose sweep evaluates every cell so many times."""
    # The variance of a log scale given the data, over that given the rows.
    slowness = 1.0 + 2.0 * len(rows) * np.median(size_variances)
    most = np.clip(_MOST_EVALUATED / (evaluations * rows.size), 4, _MOST_CYCLES)
    return int(min(max(_CYCLES, 4.0 * slowness), most))


# Moving the residuals of a latent layer. The matrix is conjugate given them.


_WARM_SWEEPS = 60
# After so many draws, tuning only refines the steps, and does that with fewer cycles.
_BURN_IN, _FEWEST_CYCLES = 200, 4


@dataclass
class LayerState:
    # The steps of the cells.
    widths: Array
    # Those of the log of each column's size.
    log_sizes: RecentMoments
    margins: CellMargins
    # The rows of a start, until they reach the point.
    first: Array | None
    # A running mean of the residuals, at which the drift is fitted.
    centre: Array
    drift: Drift | None = None
    tuned: int = 0
    next_fit: int = 1
    cycles: int = 4


@register_move
class LatentRows(Move):
    stage = Stage.LATENTS
    serves = Layer
    state: LayerState

    def __init__(self, v: int, layer: Layer) -> None:
        super().__init__(v, layer)
        self.layer, self._term, self._density = layer, layer.term, layer.density

    def cycles(self, chain: Chain) -> int:
        if chain.tune and self.state.tuned > _BURN_IN:
            return max(_FEWEST_CYCLES, self.state.cycles // 3)
        return self.state.cycles

    def _read(self, point: Point) -> None:
        term, shape = self._term, self._density.shape
        values = term.inputs(point)
        self._owners, self._factors = term.row_frames(values, shape)
        self._groups = term.groups(values, shape[:-1])
        self._rows, self._given = self.layer.read(point), self._density.given(point)
        self._densities: Array | None = None

    def _law(self, precision: Array) -> cells.RowLaw:
        stack = np.ascontiguousarray(precision.reshape(-1, *precision.shape[-2:]))
        return cells.RowLaw(stack, self._owners, self._factors)

    def _residuals(self) -> Residuals:
        pace = self.state.log_sizes.variances, self.state.cycles
        return Residuals(self._rows, self._given, self._factors, self._groups, *pace)

    def _follow(self, chain: Chain) -> None:
        """Go on from where another move has put the residuals and the nuisance parameters."""
        residuals = chain.latents[self.layer]
        if residuals.rows is not self._rows:
            self._rows, self._given, self._densities = residuals.rows, residuals.given, None

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """Spread out rows that stand at their mean, where PyMC starts them."""
        self.layer.frame.refresh()
        if self._density.has_data:
            try:
                self._density.separate(chain.point)
            except Unsupported:
                raise ValueError(
                    f"The data no longer treat the rows of {self._term.name!r} separately. "
                    "Make a new step, or leave out the step argument."
                ) from None
        self._read(chain.point)
        rows, p = self._rows, self._term.p
        widths = np.full(rows.shape, cells.FREE_WIDTH)
        sizes = RecentMoments(np.zeros(p))
        self.state = LayerState(widths, sizes, CellMargins(rows), rows, rows.copy())
        if np.linalg.matrix_rank(rows) < min(rows.shape):
            law = self._law(np.broadcast_to(np.eye(p), (*self._term.batch, p, p)).copy())
            for _ in range(_WARM_SWEEPS):
                self._sweep(rng, law, 0.5)
        return with_residuals(chain, self.v, self.layer, self._residuals())

    def begin(self, chain: Chain) -> Chain:
        self._read(chain.point)
        state, tune = self.state, chain.tune
        if state.first is not None:
            self._rows, state.first = state.first, None
        if tune:
            state.tuned += 1
            evaluations = self._term.p // self._density.cells.shape[1]
            state.log_sizes.observe(np.log(self._rows.std(axis=0) + 1e-300))
            state.cycles = needed_cycles(self._rows, state.log_sizes.variances, evaluations)
        self._gain = 1.0 / np.sqrt(1.0 + state.tuned) if tune else 0.0
        self._drifted = False
        return chain.with_latents(self.layer, self._residuals())

    def _sweep(
        self, rng: np.random.Generator, law: cells.RowLaw, gain: float, jumps: bool = False
    ) -> float:
        """Offer each cell a step, or else a jump. Return the share that pass."""
        units, rows, state = self._density.cells, self._rows, self.state
        if self._densities is None:
            self._densities = self._density.totals(rows, self._given, units)
        shape, passed = units.shape[::-1], 0
        for first in range(0, self._term.p, shape[0]):
            noise = rng.standard_exponential(shape)
            if jumps:
                laws = state.margins.means, state.margins.spreads
                proposed = cells.jump(rng.standard_normal(shape), rows, *laws, first, noise)
            else:
                proposed = cells.propose(rng.random(shape), rows, law, state.widths, first)
            densities = self._densities, self._density.totals(proposed, self._given, units)
            passed += cells.accept(
                noise, rows, proposed, law, state.widths, first, *densities, gain
            )
        return passed / rows.size

    def _drift(self, rng: np.random.Generator, law: cells.RowLaw, tune: bool) -> None:
        state, count = self.state, len(self.layer.nuisances)
        if tune:
            state.centre += (self._rows - state.centre) / (1.0 + state.tuned / 20.0)
        if tune and state.tuned >= state.next_fit:
            state.next_fit += 1 + state.tuned // 2
            centre = state.centre if state.tuned > 50 else self._rows
            if (fitted := fit_drift(self._density, centre, self._given, count, law)) is not None:
                state.drift = fitted
        if state.drift is not None:
            self._rows, self._given = drift(
                rng, state.drift, self._density, self._rows, self._given, law, 4.0 * self._gain
            )
            self._densities = None

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self._follow(chain)
        law = self._law(chain.precision(self.v))
        if self._density.has_gradient and not self._drifted:
            self._drift(rng, law, chain.tune)
        self._drifted = True
        margins, tune = self.state.margins, chain.tune
        if margins.is_time_to_jump(tune):
            acceptance = self._sweep(rng, law, 0.0, jumps=True)
            if tune:
                margins.observe_jumps(acceptance)
        else:
            self._sweep(rng, law, 0.4 * self._gain)
        if tune:
            margins.observe(self._rows)
        return with_residuals(chain, self.v, self.layer, self._residuals())

    def store(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self._follow(chain)
        point = dict(chain.point)
        for variable, value in zip(self._density.nuisances, self._given, strict=False):
            point[variable.name] = value
        self.layer.write(point, self._rows)
        for draw in self.layer.missing.values():
            point[draw.key] = draw(rng, point)
        return chain.with_values(point)


@dataclass
class ScalesState:
    # The log steps of each column's scale, without and with the nuisance parameters.
    log_steps: Array
    # The cycles from one move to the next.
    period: int = 4
    tuned: int = 0
    moves: int = 0
    idle_cycles: int = 0


@register_move
class LayerScales(Move):
    """Moves the scale of each column, holding the standardised rows.

    Every other time the nuisance parameters' entries for that column scale too, which a probit
    needs.
    """

    stage = Stage.JOINT
    serves = Layer
    state: ScalesState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if not chain.plan.nonconjugate:
            yield from super().find(chain, model, compile_kwargs)

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self.state = ScalesState(np.full((2, self.component.term.p), -2.0))
        return chain

    def begin(self, chain: Chain) -> Chain:
        """A random walk needs the square of a distance, in steps, to cross it."""
        state, residuals = self.state, chain.latents[self.component]
        if chain.tune:
            state.tuned += 1
            squares = np.exp(2.0 * state.log_steps.max(axis=0))
            useful = (squares * len(residuals.rows) > 3.0) | (state.tuned < 20)
            moves = 3.0 * np.max(useful * residuals.size_variances / squares)
            state.period = max(2, int(residuals.cycles / max(moves, 0.25)))
        return chain

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        v, layer, state = self.v, self.component, self.state
        state.idle_cycles += 1
        if state.idle_cycles < state.period:
            return chain
        state.moves, state.idle_cycles = state.moves + 1, 0
        n, scatter = chain.likelihoods[v].without(layer.term)
        products = flat_stack([chain.precision(v) * scatter]).sum(axis=0)
        with rescaling(rng, chain.sampler, chain.state, v) as scaling:
            residuals = self._rescale(rng, chain, scaling, float(np.sum(n)), products)
        return with_residuals(chain, v, layer, residuals)

    def _rescale(
        self, rng: np.random.Generator, chain: Chain, scaling: Scaling, n: float, products: Array
    ) -> Residuals:
        """The rows' own density cancels against their Jacobian.

        The matrix's other terms have ``n`` rows, and ``products`` is their scatter matrix times
        the precision, entry by entry.
        """
        residuals, density = chain.latents[self.component], self.component.density
        rows, given = residuals.rows, residuals.given
        variant = self.state.moves % 2 if density.by_column else 0
        scaled, log_steps = density.by_column if variant else [], self.state.log_steps
        p = rows.shape[1]
        entries = sum(given[i].size for i in scaled) // p
        steps = np.exp(log_steps[variant]) * rng.standard_normal(p)
        gain = 2.0 / np.sqrt(self.state.moves) if chain.tune else 0.0

        def stretched(logs: Array) -> tuple[Array, Given]:
            factors, moved = np.exp(logs), list(given)
            for i in scaled:
                moved[i] = (given[i] * factors).astype(given[i].dtype)
            return rows * factors, moved

        before = density.totals(rows, given, density.columns)
        for block in np.arange(p).reshape(-1, density.columns.shape[0]):
            logs = np.zeros(p)
            logs[block] = steps[block]
            after = density.totals(*stretched(logs), density.columns)
            for unit, j in enumerate(block):
                alone = steps[j] * (np.arange(p) == j)
                moved = products * outer(np.exp(-alone)) if n else products
                log_ratio = after[unit] - before[unit] + (entries - n) * steps[j]
                log_ratio += scaling.propose(alone)
                if n:
                    log_ratio -= 0.5 * (moved.sum() - products.sum())
                if passed := scaling.settle(rng, log_ratio):
                    before[unit], products = after[unit], moved
                else:
                    logs[j] = 0.0
                log_steps[variant, j] += gain * (passed - ACCEPTANCE)
            rows, given = stretched(logs)
        np.minimum(log_steps, 0.0, out=log_steps)
        return residuals._replace(rows=rows, given=given)
