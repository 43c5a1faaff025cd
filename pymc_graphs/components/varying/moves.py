"""The moves of a `VaryingPrecision`: of its matrices, their scales, and their ``nu``."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pymc as pm

from pymc_graphs.analysis.plan import GraphPlan, Statistics
from pymc_graphs.analysis.variables import MatrixVariable
from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.components.scalars import Curve, SlicePace
from pymc_graphs.components.varying import check_nu
from pymc_graphs.components.varying.term import IndividualScales, Population, VaryingTerm
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent import varying
from pymc_graphs.kernels.latent.varying import (
    Frames,
    Scatters,
    collapsed_log_density,
    draw_weighted,
    draw_wisharts,
    edge_influences,
    scatter_roots,
    stretch_scales,
    sweep_scales,
)
from pymc_graphs.kernels.numerics.linalg import pack_stack, unpack_stack
from pymc_graphs.kernels.numerics.variates import spread_given_squares
from pymc_graphs.step.base import Totals
from pymc_graphs.step.driver import typical_latents
from pymc_graphs.step.moves import Chain, Move, Stage, find_moves, finish_draw, register_move
from pymc_graphs.step.sampler import Sampler, Scaling, rescaling


@dataclass
class IndividualState:
    """All of these have the individuals along one axis."""

    matrices: Array
    centres: Array
    nu: Array
    evidence: Scatters


class IndividualSampler(Sampler[IndividualState]):
    """The centre's move sets the state's ``centres`` and ``nu``."""

    def __init__(self, variable: MatrixVariable) -> None:
        self.variables, self._variable = [variable], variable

    def refresh(self) -> None:
        pass

    def check_scale(
        self, v: int, i: int, values: Point, n: float, covariance: Array, hidden: bool
    ) -> bool:
        return False

    def _flat(self, matrices: Array) -> Array:
        return np.ascontiguousarray(matrices.reshape(-1, self._variable.p, self._variable.p))

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[IndividualState, bool]:
        matrices = self._flat(self.read(point, 0))
        evidence = Scatters(np.ravel(starts[0][0]), self._flat(starts[0][1]))
        return IndividualState(matrices, matrices, np.full(len(matrices), np.nan), evidence), False

    def read(self, point: Point, v: int) -> Array:
        return unpack_stack(point[self._variable.key], self._variable.p)

    def begin(self, state: IndividualState, point: Point) -> bool:
        state.matrices = self._flat(self.read(point, 0))
        return False

    def observe(self, state: IndividualState, v: int, statistics: Statistics) -> None:
        state.evidence = Scatters(np.ravel(statistics[0]), self._flat(statistics[1]))

    def sweep(self, rng: np.random.Generator, state: IndividualState) -> None:
        state.matrices = self._draw(rng, state, *state.evidence)

    def _draw(
        self,
        rng: np.random.Generator,
        state: IndividualState,
        n: Array | float,
        scatter: Array | float,
    ) -> Array:
        rates = state.nu[:, None, None] * np.linalg.inv(state.centres) + scatter
        return draw_wisharts(rng, state.nu + n, np.ascontiguousarray(rates))

    def matrix(self, state: IndividualState, v: int) -> Array:
        return state.matrices.reshape(self._variable.rv.type.shape)

    def unobserved_precision(
        self, rng: np.random.Generator, state: IndividualState, v: int
    ) -> Array:
        """A Wishart's regression of some nodes on others is independent of those others' law."""
        return self._draw(rng, state, 0.0, 0.0).reshape(self._variable.rv.type.shape)

    def store(self, state: IndividualState, point: Point) -> None:
        point[self._variable.key] = pack_stack(self.matrix(state, 0))

    def proposers(self, rng: np.random.Generator, state: IndividualState, stack: Array) -> NoReturn:
        raise NotImplementedError(
            "Individuals whose likelihood is not conjugate are sampled by NUTS."
        )

    def load(self, rng: np.random.Generator, state: IndividualState, stack: Array) -> None:
        state.matrices = stack


class ScaleMoves:
    """One draw's moves of the log normal scales, given weights that make the matrices conjugate.

    They keep the ``frames`` current.
    """

    def __init__(self, scales: IndividualScales, point: Point, frames: Frames) -> None:
        self._scales, self._frames = scales, frames
        self._excess, self._widths = scales.law(point)
        # The logs of the variable at which the excess would be 0.
        self._means = point[scales.key] - scales.power * self._excess.reshape(
            point[scales.key].shape
        )

    def sweep(self, rng: np.random.Generator, weighted: Scatters) -> None:
        sweep_scales(rng, weighted, self._frames, self._excess, self._widths)

    def move_spreads(self, rng: np.random.Generator, weighted: Scatters) -> None:
        """Move them given the scales, and then given the scales' ratios to them."""
        if (spread := self._scales.spread) is None:
            return
        count, squares = len(self._excess), np.sum(self._excess**2, axis=0)
        values = np.array([spread_given_squares(rng, count, s, spread.limit) for s in squares])
        limits = np.full(len(values), spread.limit)
        stretch_scales(rng, weighted, self._frames, self._excess, values, limits)
        self._widths[:] = values

    def shift(self, rng: np.random.Generator, scaling: Scaling) -> None:
        """Multiply all scales of a node by a factor, and divide the matrix by it.

        The individuals' centres stay. The scales' prior proposes the factor, and the matrix's
        judges.
        """
        precisions = np.sum(self._widths**-2.0, axis=0)
        means = -np.sum(self._excess / self._widths**2, axis=0) / precisions
        shifts = rng.normal(means, precisions**-0.5)
        for j, alone in enumerate(np.diag(shifts)):
            shifts[j] *= scaling.settle(rng, scaling.propose(alone))
        self._frames.scales[:] *= np.exp(shifts)
        self._excess += shifts

    def values(self, point: Point) -> Point:
        """Return the scales and any spreads, as entries of this point."""
        scales = self._scales
        logs = {scales.key: self._means + scales.power * self._excess.reshape(self._means.shape)}
        if scales.spread is not None:
            logs[scales.spread.key] = np.log(self._widths[0])
        return {key: value.astype(point[key].dtype) for key, value in logs.items()}


# Integrating out the matrices of a `VaryingPrecision`, while its centre moves.
#
# The individuals have a chain of their own, whose moves draw their latent variables and give their
# statistics. Given those, ``nu``, the scales and the centre move without seeing the individuals,
# which are drawn afresh before anything reads them.


_FEWEST_CYCLES, _MOST_CYCLES = 2, 24
_CYCLES_A_SPREAD = 3


class _Stack:
    """One `VaryingPrecision`, with its chain and that chain's moves."""

    scales: ScaleMoves

    def __init__(
        self, term: VaryingTerm, model: pm.Model, point: Point, options: CompileOptions
    ) -> None:
        self.term, sampler = term, IndividualSampler(term.plan.matrices[0].variable)
        self.chain = Chain.new(term.plan, sampler, 1, dict(point))
        moves = find_moves(self.chain, model, options)
        self.moves = [move for move in moves if move.stage not in (Stage.JOINT, Stage.SWEEP)]

    def enter(self, outer: Chain) -> Chain:
        """Return its own chain, within the draw of the centre's."""
        return self.chain.entering(outer.point, outer.tune, outer.totals)

    def leave(self, inner: Chain, outer: Chain) -> Chain:
        """Keep its own chain, and hand its values and sampler statistics to the centre's."""
        self.chain = inner._replace(point={})
        return outer.with_values(inner.point).with_stats(inner.stats)

    def init(self, rng: np.random.Generator, outer: Chain) -> Chain:
        self.chain = Chain.new(self.term.plan, self.chain.sampler, 1, {})
        if self.term.own_scales is not None:
            self.term.own_scales.prior.refresh()
        outer = outer.with_values(typical_latents(rng, self.term.plan, outer.point))
        inner = self.enter(outer).begun()
        for move in self.moves:
            inner = move.init(rng, inner)
        return self.leave(inner.started(rng)[0], outer)

    def begin(self, outer: Chain) -> Chain:
        inner = self.enter(outer).begun()
        for move in self.moves:
            inner = move.begin(inner)
        return self.leave(inner, outer)

    def read(self, point: Point, precision: np.ndarray) -> None:
        """Take the scales and ``nu`` from the point."""
        values = self.term.inputs(point)
        self.frames, self.nu = self.term.frames(values, precision), self.term.wishart_nu(values)
        check_nu(f"nu of {self.term.name!r}", self.nu, self.term.p)

    def centre_on(self, precision: np.ndarray) -> None:
        self.frames.matrices[:] = precision.reshape(self.frames.matrices.shape)
        state: IndividualState = self.chain.state
        state.centres, state.nu = self.frames.centres(), self.nu

    def redraw(self, rng: np.random.Generator) -> None:
        self.chain.sampler.sweep(rng, self.chain.informed())

    def move_latents(self, rng: np.random.Generator, outer: Chain) -> Chain:
        inner = self.enter(outer)
        for move in self.moves:
            if move.stage == Stage.LATENTS:
                inner = move.step(rng, inner)
        self.counts, scatters = inner.informed().evidence
        self.roots = scatter_roots(scatters)
        return self.leave(inner, outer)

    def nu_curve(self) -> Curve:
        spectra = varying.spectra(self.roots, self.frames.centres())
        return partial(_collapsed, self.counts, spectra)


def _collapsed(counts: np.ndarray, spectra: np.ndarray, nu: float) -> float:
    is_valid = nu > spectra.shape[1] - 1
    return collapsed_log_density(nu, counts, spectra) if is_valid else -np.inf


@dataclass
class _Tuning:
    slices: list[SlicePace]
    # A running mean of how many cycles the centre needs to forget the weights ``W``.
    slowness: float = float(_FEWEST_CYCLES)
    is_new: bool = True


@dataclass
class CollapsedState:
    pace: _Tuning
    # For each stack, the state of its sampler and those of its moves.
    stacks: list[tuple[IndividualState, list[Any]]] = field(default_factory=list)


@register_move
class CollapsedIndividuals(Move):
    stage = Stage.LATENTS
    serves = Population

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, population in cls.served(chain):
            terms = chain.plan.matrices[v].of_kind(VaryingTerm)
            stacks = [_Stack(term, model, chain.point, compile_kwargs) for term in terms]
            yield cls(chain.plan, v, population, stacks)

    def __init__(
        self, plan: GraphPlan, v: int, population: Population, stacks: list[_Stack]
    ) -> None:
        super().__init__(v, population)
        self._stacks, self._pace, self._nus = stacks, _Tuning([]), population.nus
        self._has_other_terms = bool(plan.nonconjugate) or len(plan.matrices[v].terms) > len(stacks)
        moves = [move for stack in stacks for move in stack.moves]
        self.stats = {name: kind for move in moves for name, kind in move.stats.items()}

    @property
    def state(self) -> CollapsedState:
        parts = [(f.chain.state, [move.state for move in f.moves]) for f in self._stacks]
        return CollapsedState(self._pace, parts)

    @state.setter
    def state(self, state: CollapsedState) -> None:
        self._pace = state.pace
        for stack, (sampler, moves) in zip(self._stacks, state.stacks, strict=True):
            stack.chain = stack.chain.with_state(sampler)
            for move, saved in zip(stack.moves, moves, strict=True):
                move.state = saved

    def _inner_cycles(self, chain: Chain) -> int:
        wanted = (move.cycles(stack.enter(chain)) for stack in self._stacks for move in stack.moves)
        return max(wanted, default=1)

    def cycles(self, chain: Chain) -> int:
        return self._cycles

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self._pace = _Tuning([SlicePace() for _ in self._nus])
        for stack in self._stacks:
            chain = stack.init(rng, chain)
            stack.read(chain.point, chain.sampler.read(chain.point, self.v))
            chain = self._pooled(chain, stack, stack.chain.state.evidence)
        return chain

    def begin(self, chain: Chain) -> Chain:
        for stack in self._stacks:
            chain = stack.begin(chain)
        self._cycle, self._inner = 0, self._inner_cycles(chain)
        self._cycles = max(self._inner, round(self._pace.slowness))
        return chain

    def _pooled(self, chain: Chain, stack: _Stack, evidence: Scatters) -> Chain:
        (n, scatter), term = stack.frames.pooled(evidence), stack.term
        statistics = n.reshape(term.batch), scatter.reshape(*term.batch, term.p, term.p)
        return chain.with_statistics(self.v, term, statistics)

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """The individuals' own latent variables move in as many of the cycles as they ask for."""
        precision, is_first = chain.precision(self.v), self._cycle == 0
        has_latents = (self._cycle * self._inner) % self._cycles < self._inner
        for stack in self._stacks:
            if is_first:
                stack.read(chain.point, precision)
            stack.centre_on(precision)
            if has_latents:
                if not is_first or self._pace.is_new:
                    stack.redraw(rng)
                chain = stack.move_latents(rng, chain)
        if is_first:
            chain = self._move_nus(rng, chain, precision)
        for stack in self._stacks:
            chain = self._weigh(rng, chain, stack, is_first)
        self._cycle, self._pace.is_new = self._cycle + 1, False
        return chain

    def _move_nus(self, rng: np.random.Generator, chain: Chain, precision: np.ndarray) -> Chain:
        stacks = {stack.term.rv: stack for stack in self._stacks}
        for scalar, pace in zip(self._nus, self._pace.slices, strict=True):
            users = [stacks[rv] for rv in scalar.users]
            curve = scalar.posterior(chain.point, [stack.nu_curve() for stack in users])
            new = pace.move(rng, curve, float(chain.point[scalar.key]), chain.tune)
            chain = chain.with_values({scalar.key: np.asarray(new, chain.point[scalar.key].dtype)})
            for stack in users:
                stack.read(chain.point, precision)
        if chain.tune:
            counts = np.concatenate([stack.counts for stack in self._stacks])
            nu = np.concatenate([stack.nu for stack in self._stacks])
            slowness = counts.sum() / max(np.sum(counts * nu / (counts + nu)), 1.0)
            wanted = np.clip(2.0 * slowness, _FEWEST_CYCLES, _MOST_CYCLES)
            self._pace.slowness += 0.1 * float(wanted - self._pace.slowness)
        return chain

    def _weigh(
        self, rng: np.random.Generator, chain: Chain, stack: _Stack, is_first: bool
    ) -> Chain:
        """Draw the weights given which the centre is conjugate, and move the scales given them."""
        scales, counts = stack.term.own_scales, stack.counts
        stack.centre_on(chain.precision(self.v))
        centres = stack.chain.state.centres
        weighted = Scatters(counts, draw_weighted(rng, counts, stack.roots, centres, stack.nu))
        if scales is not None:
            if is_first:
                stack.scales = ScaleMoves(scales, chain.point, stack.frames)
            stack.scales.sweep(rng, weighted)
            if self._cycle % _CYCLES_A_SPREAD == 0:
                stack.scales.move_spreads(rng, weighted)
            if is_first and self._stands_alone(stack):
                with rescaling(rng, chain.sampler, chain.state, self.v) as scaling:
                    stack.scales.shift(rng, scaling)
        return self._pooled(chain, stack, weighted)

    def _stands_alone(self, stack: _Stack) -> bool:
        """Tell whether nothing but these individuals has evidence about the centre."""
        if self._has_other_terms:
            return False
        others = (other for other in self._stacks if other is not stack)
        return not any(other.chain.likelihoods[0].terms for other in others)

    def store(self, rng: np.random.Generator, chain: Chain) -> Chain:
        for stack in self._stacks:
            stack.centre_on(chain.precision(self.v))
            stack.redraw(rng)
            if chain.totals is not None and self._stands_alone(stack):
                _add_influences(chain.totals, chain.sampler.variables[self.v], stack)
            if stack.term.own_scales is not None:
                chain = chain.with_values(stack.scales.values(chain.point))
            chain = stack.leave(finish_draw(rng, stack.enter(chain), stack.moves), chain)
        return chain


def _add_influences(totals: Totals, centre: MatrixVariable, stack: _Stack) -> None:
    state = stack.chain.state
    influences = edge_influences(state.evidence, state.centres, state.nu, centre.kind)
    ratios = np.ones(stack.frames.matrices.shape)
    ratios[np.unique(stack.frames.owners)] = np.sum(influences**2, axis=0)
    whole = ratios.reshape(*centre.batch, centre.p, centre.p)
    totals.add(centre.name, trace_format.VARIANCE_RATIO, whole)
    totals.add(centre.name, trace_format.INFLUENCE, influences)
