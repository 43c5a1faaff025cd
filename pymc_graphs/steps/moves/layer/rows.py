"""Moving the residuals of a latent layer. The matrix is conjugate given them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent import cells
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.correction.stand_in import outer
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.steps.moves.layer.drift import Drift, drift, fit_drift
from pymc_graphs.steps.moves.layer.margins import Margins
from pymc_graphs.steps.moves.layer.pace import Pace
from pymc_graphs.steps.scaling import ACCEPTANCE, Scaling, rescaling
from pymc_graphs.terms.inputs import Given
from pymc_graphs.terms.layers.layer import Layer
from pymc_graphs.terms.matrix import flat_stack
from pymc_graphs.terms.refusals import Unsupported

_WARM_SWEEPS = 60
# After so many draws, tuning only refines the steps, and does that with fewer cycles.
_BURN_IN, _FEWEST_CYCLES = 200, 4


@dataclass
class LayerState:
    # The steps of the cells.
    widths: Array
    pace: Pace
    margins: Margins
    # The rows of a start, until they reach the point.
    first: Array | None
    # A running mean of the residuals, at which the drift is fitted.
    centre: Array
    drift: Drift | None = None
    tuned: int = 0
    next_fit: int = 1


@register
class LatentRows(Move):
    stage = Stage.LATENTS
    state: LayerState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, matrix in enumerate(chain.plan.matrices):
            for layer in matrix.layers:
                if isinstance(layer, Layer):
                    yield (rows := cls(chain, v, layer))
                    if not chain.plan.rest:
                        yield LayerScales(rows)

    def __init__(self, chain: Chain, v: int, layer: Layer) -> None:
        super().__init__(chain)
        self.v, self.layer, self._term, self._density = v, layer, layer.term, layer.density

    @property
    def cycles(self) -> int:
        if self.chain.tune and self.state.tuned > _BURN_IN:
            return max(_FEWEST_CYCLES, self.state.pace.cycles // 3)
        return self.state.pace.cycles

    def _read(self) -> None:
        point, term, shape = self.chain.point, self._term, self._density.shape
        values = term.inputs(point)
        self._owners, self._factors = term.row_frames(values, shape)
        self._groups = term.groups(values, shape[:-1])
        self.rows, self.given = self.layer.read(point), self._density.given(point)
        self._densities: Array | None = None

    def _law(self, precision: Array) -> cells.RowLaw:
        stack = np.ascontiguousarray(precision.reshape(-1, *precision.shape[-2:]))
        return cells.RowLaw(stack, self._owners, self._factors)

    def _supply(self) -> None:
        statistics = self._term.scatter(self.rows * self._factors, self._groups)
        self.chain.likelihoods[self.v].supply(self._term, statistics)

    def take(self, rows: Array, given: Given) -> None:
        """Go on from where another move has put the residuals and the companions."""
        self.rows, self.given, self._densities = rows, given, None
        self._supply()

    def init(self, rng: np.random.Generator) -> None:
        """Spread out rows that stand at their mean, where PyMC starts them."""
        self.layer.frame.refresh()
        if self._density.has_data:
            try:
                self._density.separate(self.chain.point)
            except Unsupported:
                raise ValueError(
                    f"The data no longer treat the rows of {self._term.name!r} separately. "
                    "Make a new step, or leave out the step argument."
                ) from None
        self._read()
        rows, p = self.rows, self._term.p
        widths = np.full(rows.shape, cells.FREE_WIDTH)
        self.state = LayerState(widths, Pace.begin(p), Margins(rows), rows, rows.copy())
        if np.linalg.matrix_rank(rows) < min(rows.shape):
            law = self._law(np.broadcast_to(np.eye(p), (*self._term.batch, p, p)).copy())
            for _ in range(_WARM_SWEEPS):
                self._sweep(rng, law, 0.5)
        self._supply()

    def begin(self) -> None:
        self._read()
        state, tune = self.state, self.chain.tune
        if state.first is not None:
            self.rows, state.first = state.first, None
        if tune:
            state.tuned += 1
            evaluations = self._term.p // self._density.cells.shape[1]
            state.pace.revise(self.rows, state.tuned, evaluations)
        self._gain = 1.0 / np.sqrt(1.0 + state.tuned) if tune else 0.0
        self._drifted = False

    def _sweep(
        self, rng: np.random.Generator, law: cells.RowLaw, gain: float, jumps: bool = False
    ) -> float:
        """Offer each cell a step, or else a jump. Return the share that pass."""
        units, rows, state = self._density.cells, self.rows, self.state
        if self._densities is None:
            self._densities = self._density.totals(rows, self.given, units)
        shape, passed = units.shape[::-1], 0
        for first in range(0, self._term.p, shape[0]):
            noise = rng.standard_exponential(shape)
            if jumps:
                laws = state.margins.means, state.margins.spreads
                proposed = cells.jump(rng.standard_normal(shape), rows, *laws, first, noise)
            else:
                proposed = cells.propose(rng.random(shape), rows, law, state.widths, first)
            densities = self._densities, self._density.totals(proposed, self.given, units)
            passed += cells.accept(
                noise, rows, proposed, law, state.widths, first, *densities, gain
            )
        return passed / rows.size

    def _drift(self, rng: np.random.Generator, law: cells.RowLaw) -> None:
        state, count = self.state, len(self.layer.companions)
        if self.chain.tune:
            state.centre += (self.rows - state.centre) / (1.0 + state.tuned / 20.0)
        if self.chain.tune and state.tuned >= state.next_fit:
            state.next_fit += 1 + state.tuned // 2
            centre = state.centre if state.tuned > 50 else self.rows
            if (fitted := fit_drift(self._density, centre, self.given, count, law)) is not None:
                state.drift = fitted
        if state.drift is not None:
            self.rows, self.given = drift(
                rng, state.drift, self._density, self.rows, self.given, law, 4.0 * self._gain
            )
            self._densities = None

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator) -> Stats:
        law = self._law(self.chain.precision(self.v))
        if self._density.has_gradient and not self._drifted:
            self._drift(rng, law)
        self._drifted = True
        margins, tune = self.state.margins, self.chain.tune
        if margins.is_time_to_jump(tune):
            acceptance = self._sweep(rng, law, 0.0, jumps=True)
            if tune:
                margins.observe_jumps(acceptance)
        else:
            self._sweep(rng, law, 0.4 * self._gain)
        if tune:
            margins.observe(self.rows)
        self._supply()
        return {}

    def store(self, rng: np.random.Generator) -> None:
        point = self.chain.point
        for variable, value in zip(self._density.companions, self.given, strict=False):
            point[variable.name] = value
        self.layer.write(point, self.rows)
        for draw in self.layer.missing.values():
            point[draw.key] = draw(rng, point)


@dataclass
class ScalesState:
    moves: int = 0
    idle_cycles: int = 0


class LayerScales(Move):
    """Moves the scale of each column, holding the standardised rows.

    Every other time the companions' entries for that column scale too, which a probit needs.
    """

    stage = Stage.MATRICES
    state: ScalesState

    def __init__(self, rows: LatentRows) -> None:
        super().__init__(rows.chain)
        self._rows, self._density = rows, rows.layer.density

    def init(self, rng: np.random.Generator) -> None:
        self.state = ScalesState()

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator) -> Stats:
        chain, v, state = self.chain, self._rows.v, self.state
        state.idle_cycles += 1
        if state.idle_cycles >= self._rows.state.pace.period:
            state.moves, state.idle_cycles = state.moves + 1, 0
            n, scatter = chain.likelihoods[v].without(self._rows.layer.term)
            products = flat_stack([chain.precision(v) * scatter]).sum(axis=0)
            with rescaling(rng, chain.sampler, chain.state, v) as scaling:
                self._rescale(rng, scaling, float(np.sum(n)), products)
        return {}

    def _rescale(
        self, rng: np.random.Generator, scaling: Scaling, n: float, products: Array
    ) -> None:
        """The rows' own density cancels against their Jacobian.

        The matrix's other terms have ``n`` rows, and ``products`` is their scatter matrix times
        the precision, entry by entry.
        """
        density, rows, given = self._density, self._rows.rows, self._rows.given
        variant = self.state.moves % 2 if density.by_column else 0
        scaled, log_steps = density.by_column if variant else [], self._rows.state.pace.log_steps
        p = rows.shape[1]
        entries = sum(given[i].size for i in scaled) // p
        steps = np.exp(log_steps[variant]) * rng.standard_normal(p)
        gain = 2.0 / np.sqrt(self.state.moves) if self.chain.tune else 0.0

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
        self._rows.take(rows, given)
