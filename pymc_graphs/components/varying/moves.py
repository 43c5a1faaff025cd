"""The moves of a `VaryingPrecision`: of its matrices, their scales, and their ``nu``."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pymc as pm

from pymc_graphs.analysis.plan import Statistics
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
from pymc_graphs.step.base import Stats
from pymc_graphs.step.driver import spread_latents
from pymc_graphs.step.moves import Chain, Move, Stage, find_moves, register_move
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
        self._scales, self._point, self._frames = scales, point, frames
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
        self._point[spread.key] = np.log(values).astype(self._point[spread.key].dtype)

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

    def store(self) -> None:
        scales, old = self._scales, self._point[self._scales.key]
        logs = self._means + scales.power * self._excess.reshape(old.shape)
        self._point[scales.key] = logs.astype(old.dtype)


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
        self, term: VaryingTerm, model: pm.Model, outer: Chain, options: CompileOptions
    ) -> None:
        self.term = term
        self.chain = chain = Chain(term.plan, IndividualSampler(term.plan.matrices[0].variable), 1)
        chain.refresh()
        chain.point = outer.point
        moves = find_moves(chain, model, options)
        self.moves = [move for move in moves if move.stage not in (Stage.JOINT, Stage.SWEEP)]

    def follow(self, outer: Chain) -> None:
        self.chain.point, self.chain.tune, self.chain.totals = outer.point, outer.tune, outer.totals

    def read(self, precision: np.ndarray) -> None:
        """Take the scales and ``nu`` from the point."""
        values = self.term.inputs(self.chain.point)
        self.frames, self.nu = self.term.frames(values, precision), self.term.wishart_nu(values)
        check_nu(f"nu of {self.term.name!r}", self.nu, self.term.p)

    def centre_on(self, precision: np.ndarray) -> None:
        self.frames.matrices[:] = precision.reshape(self.frames.matrices.shape)
        state: IndividualState = self.chain.state
        state.centres, state.nu = self.frames.centres(), self.nu

    def redraw(self, rng: np.random.Generator) -> None:
        self.chain.sampler.sweep(rng, self.chain.informed())

    def move_latents(self, rng: np.random.Generator) -> None:
        for move in self.moves:
            if move.stage == Stage.LATENTS:
                move.step(rng)
        self.counts, scatters = self.chain.informed().evidence
        self.roots = scatter_roots(scatters)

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
            yield cls(
                chain, v, population, [_Stack(t, model, chain, compile_kwargs) for t in terms]
            )

    def __init__(self, chain: Chain, v: int, population: Population, stacks: list[_Stack]) -> None:
        super().__init__(chain, v, population)
        self._stacks, self._pace, self._nus = stacks, _Tuning([]), population.nus
        self._moves = [move for stack in stacks for move in stack.moves]
        terms = chain.plan.matrices[v].terms
        self._has_other_terms = bool(chain.plan.nonconjugate) or len(terms) > len(stacks)
        self.stats = {name: kind for move in self._moves for name, kind in move.stats.items()}

    @property
    def state(self) -> CollapsedState:
        parts = [(f.chain.state, [move.state for move in f.moves]) for f in self._stacks]
        return CollapsedState(self._pace, parts)

    @state.setter
    def state(self, state: CollapsedState) -> None:
        self._pace = state.pace
        for stack, (sampler, moves) in zip(self._stacks, state.stacks, strict=True):
            stack.chain.resume(sampler)
            for move, saved in zip(stack.moves, moves, strict=True):
                move.state = saved

    @property
    def _inner_cycles(self) -> int:
        return max((move.cycles for move in self._moves), default=1)

    @property
    def cycles(self) -> int:
        return max(self._inner_cycles, round(self._pace.slowness))

    def init(self, rng: np.random.Generator) -> None:
        chain, self._pace = self.chain, _Tuning([SlicePace() for _ in self._nus])
        for stack in self._stacks:
            stack.chain.refresh()
            stack.follow(chain)
            if stack.term.own_scales is not None:
                stack.term.own_scales.prior.refresh()
            spread_latents(rng, stack.chain.plan, chain.point)
            stack.chain.begin()
            for move in stack.moves:
                move.init(rng)
            stack.chain.start(rng)
            stack.read(chain.sampler.read(chain.point, self.v))
            self._supply(stack, stack.chain.state.evidence)

    def begin(self) -> None:
        for stack in self._stacks:
            stack.follow(self.chain)
            stack.chain.begin()
            for move in stack.moves:
                move.begin()
        self._cycle, self._cycles = 0, self.cycles

    def _supply(self, stack: _Stack, evidence: Scatters) -> None:
        (n, scatter), term = stack.frames.pooled(evidence), stack.term
        statistics = n.reshape(term.batch), scatter.reshape(*term.batch, term.p, term.p)
        self.chain.likelihoods[self.v].supply(term, statistics)

    def step(self, rng: np.random.Generator) -> Stats:
        """The individuals' own latent variables move in as many of the cycles as they ask for."""
        precision, is_first = self.precision, self._cycle == 0
        has_latents = (self._cycle * self._inner_cycles) % self._cycles < self._inner_cycles
        for stack in self._stacks:
            if is_first:
                stack.read(precision)
            stack.centre_on(precision)
            if has_latents:
                if not is_first or self._pace.is_new:
                    stack.redraw(rng)
                stack.move_latents(rng)
        if is_first:
            self._move_nus(rng, precision)
        for stack in self._stacks:
            self._weigh(rng, stack, is_first)
        self._cycle, self._pace.is_new = self._cycle + 1, False
        return {}

    def _move_nus(self, rng: np.random.Generator, precision: np.ndarray) -> None:
        chain, stacks = self.chain, {stack.term.rv: stack for stack in self._stacks}
        for scalar, pace in zip(self._nus, self._pace.slices, strict=True):
            users = [stacks[rv] for rv in scalar.users]
            curve = scalar.posterior(chain.point, [stack.nu_curve() for stack in users])
            new = pace.move(rng, curve, float(chain.point[scalar.key]), chain.tune)
            chain.point[scalar.key] = np.asarray(new, chain.point[scalar.key].dtype)
            for stack in users:
                stack.read(precision)
        if chain.tune:
            counts = np.concatenate([stack.counts for stack in self._stacks])
            nu = np.concatenate([stack.nu for stack in self._stacks])
            slowness = counts.sum() / max(np.sum(counts * nu / (counts + nu)), 1.0)
            wanted = np.clip(2.0 * slowness, _FEWEST_CYCLES, _MOST_CYCLES)
            self._pace.slowness += 0.1 * float(wanted - self._pace.slowness)

    def _weigh(self, rng: np.random.Generator, stack: _Stack, is_first: bool) -> None:
        """Draw the weights given which the centre is conjugate, and move the scales given them."""
        chain, scales, counts = self.chain, stack.term.own_scales, stack.counts
        stack.centre_on(self.precision)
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
        self._supply(stack, weighted)

    def _stands_alone(self, stack: _Stack) -> bool:
        """Tell whether nothing but these individuals has evidence about the centre."""
        if self._has_other_terms:
            return False
        others = (other for other in self._stacks if other is not stack)
        return not any(other.chain.likelihoods[0].terms for other in others)

    def store(self, rng: np.random.Generator) -> None:
        self._reported: Stats = {}
        for stack in self._stacks:
            stack.centre_on(self.precision)
            stack.redraw(rng)
            stack.chain.store()
            self._add_to_totals(stack)
            if stack.term.own_scales is not None:
                stack.scales.store()
            for move in stack.moves:
                move.store(rng)
                self._reported |= move.report()
                if move.stage >= Stage.POINT:
                    self._reported |= move.step(rng)

    def _add_to_totals(self, stack: _Stack) -> None:
        variable, state = self.chain.sampler.variables[self.v], stack.chain.state
        if self.chain.totals is not None and self._stands_alone(stack):
            influences = edge_influences(state.evidence, state.centres, state.nu, variable.kind)
            ratios = np.ones(stack.frames.matrices.shape)
            ratios[np.unique(stack.frames.owners)] = np.sum(influences**2, axis=0)
            whole = ratios.reshape(*variable.batch, variable.p, variable.p)
            self.chain.totals.add(variable.name, trace_format.VARIANCE_RATIO, whole)
            self.chain.totals.add(variable.name, trace_format.INFLUENCE, influences)

    def report(self) -> Stats:
        return self._reported
