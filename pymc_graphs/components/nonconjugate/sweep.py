"""The corrected sweep: its blocks, its start, its tuning, and the warning when it hardly moves."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pymc as pm

from pymc_graphs.analysis.inputs import Given
from pymc_graphs.analysis.logp import StackLogp
from pymc_graphs.analysis.plan import Statistics
from pymc_graphs.analysis.variables import flat_stack
from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.components.nonconjugate import (
    Sample,
    StandIn,
    Surrogate,
    Walk,
    fit,
    made_proper,
    probes,
)
from pymc_graphs.kernels.arrays import Array, Indices, Mask, outer
from pymc_graphs.step.driver import Sweep
from pymc_graphs.step.moves import Chain, Move, register_move
from pymc_graphs.step.sampler import Proposer

_TARGET = 0.45
# A cell is slow if it is accepted less often than this, over at least this many visits.
_SLOW, _VISITS = 0.15, 20

Patch = tuple[Indices, Indices]


@dataclass
class Schedule:
    """The plan for the matrices of one `Proposer`."""

    # The log of the number of cells in a block, from one cell to the whole matrix.
    log_size: float
    # Columns that would spoil any block that held them, and are visited a cell at a time.
    fussy: Mask
    # Cells that are nudged as well, and the log of each one's step; the last column is the scale.
    slow: list[tuple[int, int]]
    log_steps: Array
    # For each cell of each column: its visits, and the sum of their chances of acceptance.
    visits: Array
    chances: Array

    @classmethod
    def begin(cls, p: int) -> "Schedule":
        steps = np.full((p, p + 1), -3.0)
        return cls(2.0 * np.log(p) + 0.1, np.zeros(p, bool), [], steps, *np.zeros((2, p, p)))

    def blocks(self, rng: np.random.Generator) -> list[Patch]:
        """Return random blocks, each some cells of some columns, that cover the matrix."""
        p, size = len(self.fussy), np.exp(self.log_size)
        columns = rng.permutation(np.flatnonzero(~self.fussy))
        blocks: list[Patch] = []
        if size >= p and len(columns):
            count = -(-len(columns) // int(size / p))
            blocks += [(columns[i::count].copy(), np.arange(p)) for i in range(count)]
        pieces = dict.fromkeys(columns.tolist() if size < p else (), -(-p // max(1, round(size))))
        for j, count in (pieces | dict.fromkeys(np.flatnonzero(self.fussy).tolist(), p)).items():
            cells, column = rng.permutation(p), np.array([j])
            blocks += [(column, cells[i::count].copy()) for i in range(count)]
        # A sweep that would take too many evaluations covers a random part.
        return [blocks[i] for i in rng.permutation(len(blocks))[: max(400, 6 * p)]]

    def count(self, blocks: list[Patch], chances: list[float]) -> None:
        for (columns, cells), chance in zip(blocks, chances, strict=True):
            self.visits[columns[:, None], cells] += 1.0
            self.chances[columns[:, None], cells] += chance

    def resize(self, blocks: list[Patch], chances: list[float], gain: float) -> None:
        easy = [
            c for (columns, _), c in zip(blocks, chances, strict=True) if not self.fussy[columns[0]]
        ]
        if easy:
            moved = self.log_size + gain * (np.mean(easy) - _TARGET)
            self.log_size = float(np.clip(moved, 0.0, 2.0 * np.log(len(self.fussy)) + 1.0))

    def restep(self, cell: tuple[int, int], chance: float, gain: float) -> None:
        self.log_steps[cell] = min(0.0, self.log_steps[cell] + gain * (chance - _TARGET))

    def revise(self) -> None:
        """Single out the cells that blocks seldom move, once there are enough visits to tell."""
        p = len(self.fussy)
        if np.median(self.visits) < _VISITS:
            return
        rates = (self.chances + 0.5) / (self.visits + 0.5)
        together = rates.prod(axis=1)
        outlying = rates.min(axis=1) < min(_SLOW, 0.25 * rates.max(axis=1).mean())
        self.fussy = np.where(self.fussy, together < 2.0 * _SLOW, outlying)
        either = np.maximum(rates, rates.T)
        cells = np.argwhere(np.tril(either < _SLOW))
        cells = cells[np.argsort(either[*cells.T], kind="stable")[: 2 * p]].tolist()
        self.slow = [(j, k) for j, k in cells] + [(j, p) for j, k in cells if j == k]
        self.forget()

    def forget(self) -> None:
        self.visits[:], self.chances[:] = 0.0, 0.0


# Each call draws the prior's latent scales, or renews its auxiliary draws, for one more sweep.
Proposers = Callable[[Array], list[Proposer]]

# Accepted and attempted steps of the climb to a start; sweeps that then size the blocks.
_CLIMBS, _ATTEMPTS, _WARM_SWEEPS = 12, 40, 8
# A climb goes beyond those counts, up to this many attempts, while its later half still gains.
# Not so if the non-conjugate part has other variables: their starting values could lead it to a
# wrong mode.
_MOST_ATTEMPTS = 400
# The sweeps of tuning that climb again, because the other variables are still on their way.
_RECLIMBS = (3, 8, 20)
_MOST_SAMPLES = 24
# Fewer rejections than this show a non-conjugate part that is conjugate after all.
_EXACT = 1e-3
# After this many sweeps beyond tuning, a column accepted less often than this is reported.
_JUDGED, _STUCK = 100, 0.02


@dataclass
class CorrectionState:
    stand_in: StandIn
    schedules: list[Schedule]
    # The precisions of some sweeps of tuning, by their number.
    window: dict[int, Sample] = field(default_factory=dict)
    tuned: int = 0
    next_fit: int = 4
    sampled: int = 0
    # A running mean over tuning of the share of blocks rejected.
    rejection: float = 0.0


class Correction:
    """Sweeps a stack of matrices under conjugate terms and a `StackLogp`."""

    def __init__(self, name: str, kind: str, nonconjugate: StackLogp) -> None:
        self._name, self._kind, self.nonconjugate = name, kind, nonconjugate

    @np.errstate(all="ignore")
    def start(
        self,
        rng: np.random.Generator,
        point: Point,
        starts: list[Array],
        known: Statistics,
        proposers: Proposers,
    ) -> tuple[CorrectionState, Array]:
        """Begin at the first of ``starts`` that is possible. Climb, unless there is only one."""
        walk = self._find_support(rng, self.nonconjugate.given(point), starts, known, proposers)
        if len(starts) > 1:
            self._climb(rng, walk, known, proposers, _CLIMBS)
        schedules = [Schedule.begin(len(walk.matrices[0])) for _ in proposers(walk.matrices)]
        state = CorrectionState(self._probe(rng, walk, known), schedules)
        for _ in range(_WARM_SWEEPS):
            self._sweep(rng, state, walk, known, proposers(walk.matrices), 2.0)
        return state, walk.matrices

    def _find_support(
        self,
        rng: np.random.Generator,
        given: Given,
        starts: list[Array],
        known: Statistics,
        proposers: Proposers,
    ) -> Walk:
        for start in starts:
            if (walk := Walk(self.nonconjugate, given, self._kind, start)).value > -np.inf:
                return walk
        # Wander under the known terms, and then under the prior alone.
        nothing, every = (0.0 * known[0], 0.0 * known[1]), np.arange(len(starts[0][0]))
        surrogate = Surrogate(*nothing, nothing[0], nothing[1][:, 0])
        for attempt in range(500 if len(starts) > 1 else 0):
            for proposer in proposers(walk.matrices):
                n, scatter = (part[proposer.slots] for part in (known if attempt < 50 else nothing))
                walk.block(rng, proposer, (n, scatter), surrogate, every, every)
                if walk.value > -np.inf:
                    return walk
        raise ValueError(
            f"Cannot start {self._name!r}, because the log density of "
            f"{self.nonconjugate.names} is not finite at any start that was tried. Give the "
            "matrix, and the other variables that they use, an initval at which it is. "
            "model.debug() may show why."
        )

    def _probe(self, rng: np.random.Generator, walk: Walk, known: Statistics) -> StandIn:
        return fit(
            self.nonconjugate, self._kind, probes(rng, walk.precisions, walk.given), known[0]
        )

    def _surrogate(
        self,
        rng: np.random.Generator,
        stand_in: StandIn,
        walk: Walk,
        known: Statistics,
        damping: float = 0.0,
    ) -> Surrogate:
        m = stand_in.m + damping
        scatter = stand_in.scatter(self.nonconjugate, self._kind, walk.given, damping)
        weight = np.where(stand_in.is_scale_free, np.maximum(m, 4.0), 0.0)
        variances, covariance = walk.variances, stand_in.covariance.copy()
        for i in np.flatnonzero(weight):
            # No conjugate term is blind to scale. So anchor the scale, and move the stand-in to it.
            variances[i] *= rng.chisquare(weight[i], len(variances[i])) / weight[i]
            factors = outer(np.sqrt(variances[i] / covariance[i].diagonal()))
            scatter[i] *= factors
            covariance[i] *= factors
        total = made_proper(known[0] + m, known[1] + scatter, covariance)
        return Surrogate(m, total - known[1], weight, variances)

    @staticmethod
    def _total(known: Statistics, surrogate: Surrogate, slots: list[int]) -> Statistics:
        return known[0][slots] + surrogate.m[slots], known[1][slots] + surrogate.scatter[slots]

    def _climb(
        self,
        rng: np.random.Generator,
        walk: Walk,
        known: Statistics,
        proposers: Proposers,
        steps: int,
    ) -> None:
        """Move towards the posterior's mass by damped Newton steps, which are not invariant."""
        damping, every = 0.0, np.arange(len(walk.matrices[0]))
        heights = [walk.value]
        # Among posterior draws, the log density varies by about the root of the number of entries.
        noise = 2.0 * np.sqrt(walk.matrices.size)
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            surrogate = self._surrogate(rng, self._probe(rng, walk, known), walk, known, damping)
            chances = [
                walk.block(
                    rng, p, self._total(known, surrogate, p.slots), surrogate, every, every, True
                )
                for p in proposers(walk.matrices)
            ]
            if min(chances) < 0.5:
                damping = max(4.0 * damping, surrogate.m.max(), 2.0)
            else:
                damping /= 3.0
                heights.append(walk.value)
            gain = heights[-1] - heights[len(heights) // 2]
            is_rising = gain > noise and not self.nonconjugate.varies
            if not is_rising and (len(heights) > steps or attempt >= _ATTEMPTS):
                return

    def _sweep(
        self,
        rng: np.random.Generator,
        state: CorrectionState,
        walk: Walk,
        known: Statistics,
        proposers: list[Proposer],
        gain: float,
    ) -> float:
        """Make every block and nudge, and adapt them by ``gain``. Return the mean acceptance."""
        surrogate, all_chances = self._surrogate(rng, state.stand_in, walk, known), []
        for proposer, schedule in zip(proposers, state.schedules, strict=True):
            total, blocks = self._total(known, surrogate, proposer.slots), schedule.blocks(rng)
            chances = [walk.block(rng, proposer, total, surrogate, *block) for block in blocks]
            if gain or state.sampled <= _JUDGED:
                schedule.count(blocks, chances)
            if gain:
                schedule.resize(blocks, chances, gain)
            all_chances += chances
        if gain:
            state.rejection += 0.2 * (1.0 - np.mean(all_chances) - state.rejection)
        # Where the non-conjugate part flattens out, as when a factor takes over a variance, the
        # stand-in's tails are too light to propose what the posterior allows. A random walk gets
        # there and back.
        count = 3 + len(all_chances) // (2 * len(proposers)) if state.rejection > _EXACT else 0
        # The anchors of the scale are forgotten here, so the nudges need not heed them.
        for proposer, schedule in zip(proposers, state.schedules, strict=True):
            p = len(schedule.fussy)
            for slot in proposer.slots:
                scales = [(j, p) for j in range(p)] if surrogate.weight[slot] else []
                diagonal = [(j, j) for j in rng.permutation(p)[:count].tolist()]
                for cell in schedule.slow + scales + diagonal:
                    step = np.exp(schedule.log_steps[cell] + rng.normal()) * rng.normal()
                    chance = walk.nudge(rng, proposer, slot, known, cell, step)
                    if gain and chance is not None:
                        schedule.restep(cell, chance, max(gain, 0.3))
        return float(np.mean(all_chances))

    @np.errstate(all="ignore")
    def sweep(
        self,
        rng: np.random.Generator,
        state: CorrectionState,
        point: Point,
        matrices: Array,
        known: Statistics,
        proposers: Proposers,
        tune: bool,
    ) -> tuple[Array, float]:
        """Return the next matrices and the mean acceptance. All adaptation ends with tuning."""
        if not tune and not state.sampled:
            self._revise(state, known)
            state.window.clear()
            for schedule in state.schedules:
                schedule.forget()
        state.tuned, state.sampled = state.tuned + tune, state.sampled + (not tune)
        walk = Walk(self.nonconjugate, self.nonconjugate.given(point), self._kind, matrices)
        if tune and state.tuned in _RECLIMBS and self.nonconjugate.varies:
            self._climb(rng, walk, known, proposers, 3)
            state.stand_in = self._probe(rng, walk, known)
            state.window.clear()
        gain = 2.0 / np.sqrt(1.0 + state.tuned / 4.0) if tune else 0.0
        acceptance = self._sweep(rng, state, walk, known, proposers(walk.matrices), gain)
        if tune:
            self._remember(state, walk, known)
        elif state.sampled == _JUDGED:
            self._warn_if_stuck(state)
        return walk.matrices, acceptance

    def _remember(self, state: CorrectionState, walk: Walk, known: Statistics) -> None:
        """Keep samples from the later half of tuning, and refit at times that grow by half."""
        t = state.tuned
        if t % (1 + t // (2 * _MOST_SAMPLES)) == 0:
            state.window = {s: sample for s, sample in state.window.items() if s > t // 2}
            state.window[t] = walk.precisions, walk.given
        if t == state.next_fit:
            state.next_fit += t // 2
            self._revise(state, known)

    def _revise(self, state: CorrectionState, known: Statistics) -> None:
        samples = list(state.window.values())
        # Without a gradient, each sample costs two evaluations for every entry.
        most = _MOST_SAMPLES if self.nonconjugate.has_gradient else max(4, 3000 // known[1].size)
        samples = samples[:: max(1, math.ceil(len(samples) / most))]
        # A matrix that has not moved says nothing of the curvature.
        if len(samples) >= 3 and np.ptp([s for s, _ in samples], axis=0).any(axis=(1, 2)).all():
            state.stand_in = fit(self.nonconjugate, self._kind, samples, known[0])
        for schedule in state.schedules:
            schedule.revise()

    def _warn_if_stuck(self, state: CorrectionState) -> None:
        rates = [
            s.chances.sum(axis=1) / np.maximum(s.visits.sum(axis=1), 1) for s in state.schedules
        ]
        if (count := int(np.sum(np.array(rates) < _STUCK))) > 0:
            warnings.warn(
                f"The chain of {self._name!r} hardly moves: in {count} of its columns, under "
                f"{_STUCK:.0%} of the proposals pass the correction for "
                f"{self.nonconjugate.names}. Do not rely on its draws. Raise tune. If that fails, "
                "loosen any term that pins entries, or give the matrix latent pm.MvNormal rows and "
                "let the data depend on those.",
                stacklevel=1,
            )


@register_move
class CorrectedSweep(Sweep):
    state: CorrectionState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if chain.plan.nonconjugate:
            rvs = [variable.rv for variable in chain.sampler.variables]
            yield cls(
                chain, StackLogp(model, rvs, chain.plan.nonconjugate).compiled(compile_kwargs)
            )

    def __init__(self, chain: Chain, nonconjugate: StackLogp) -> None:
        super().__init__()
        first = chain.sampler.variables[0]
        self._correction = Correction(first.name, first.kind, nonconjugate)
        self._acceptance = f"{chain.plan.name}_acceptance"
        self.stats = {self._acceptance: np.float64}

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        sampler, (chain, is_random) = chain.sampler, chain.started(rng)
        starts = [sampler.stack(chain.state)]
        if is_random:
            # PyMC's default start may be within a hard bound that the random one breaks.
            defaults = [sampler.read(chain.point, v) for v in range(len(sampler.variables))]
            starts.append(flat_stack(defaults))
        proposers = partial(sampler.proposers, rng, chain.state)
        self.state, stack = self._correction.start(
            rng, chain.point, starts, known_statistics(chain), proposers
        )
        sampler.load(rng, chain.state, stack)
        return chain

    def _sweep(self, rng: np.random.Generator, chain: Chain) -> Chain:
        sampler = chain.sampler
        proposers, stack = partial(sampler.proposers, rng, chain.state), sampler.stack(chain.state)
        stack, acceptance = self._correction.sweep(
            rng, self.state, chain.point, stack, known_statistics(chain), proposers, chain.tune
        )
        sampler.load(rng, chain.state, stack)
        return chain.with_stats({self._acceptance: acceptance})


def known_statistics(chain: Chain) -> Statistics:
    """Return the conjugate statistics of all the matrices, along one axis."""
    counts, scatters = zip(*(part.current for part in chain.likelihoods), strict=True)
    return np.concatenate([np.ravel(n) for n in counts]), flat_stack(scatters)
