"""Integrating out the matrices of a `VaryingPrecision`, while its centre moves.

The members have a chain of their own, whose moves draw their latent variables and give their
statistics. Given those, ``nu``, the scales and the centre move without seeing the members, which
are drawn afresh before anything reads them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.varying import check_nu
from pymc_graphs.kernels.latent import varying
from pymc_graphs.kernels.latent.varying import (
    Scatters,
    collapsed_log_density,
    draw_weighted,
    edge_influences,
    scatter_roots,
)
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.moves.base import MOVES, Move, Stage, register
from pymc_graphs.steps.moves.member_scales import ScaleMoves
from pymc_graphs.steps.samplers.members import MemberSampler, MemberState
from pymc_graphs.steps.scalars import SlicePace
from pymc_graphs.steps.scaling import rescaling
from pymc_graphs.steps.starts import spread_latents
from pymc_graphs.terms.plan import Members
from pymc_graphs.terms.scalars import Curve

_FEWEST_CYCLES, _MOST_CYCLES = 2, 24
_CYCLES_A_SPREAD = 3


class _Family:
    """One `VaryingPrecision`, with its chain and that chain's moves."""

    scales: ScaleMoves

    def __init__(
        self, plan: Members, model: pm.Model, outer: Chain, options: CompileOptions
    ) -> None:
        self.plan, self.term = plan, plan.term
        self.chain = chain = Chain(plan.plan, MemberSampler(plan.plan.matrices[0].variable), 1)
        chain.refresh()
        chain.point = outer.point
        moves = [move for kind in MOVES for move in kind.find(chain, model, options)]
        moves = [move for move in moves if move.stage != Stage.MATRICES]
        self.moves = sorted(moves, key=lambda move: move.stage)

    def follow(self, outer: Chain) -> None:
        self.chain.point, self.chain.tune, self.chain.totals = outer.point, outer.tune, outer.totals

    def read(self, precision: np.ndarray) -> None:
        """Take the scales and ``nu`` from the point."""
        values = self.term.inputs(self.chain.point)
        self.frames, self.nu = self.term.frames(values, precision), self.term.likeness(values)
        check_nu(f"nu of {self.term.name!r}", self.nu, self.term.p)

    def centre_on(self, precision: np.ndarray) -> None:
        self.frames.matrices[:] = precision.reshape(self.frames.matrices.shape)
        state: MemberState = self.chain.state
        state.centres, state.nu = self.frames.centres(), self.nu

    def redraw(self, rng: np.random.Generator) -> None:
        self.chain.sampler.sweep(rng, self.chain.informed())

    def move_latents(self, rng: np.random.Generator) -> None:
        for move in self.moves:
            if move.stage == Stage.LATENTS:
                move.step(rng)
        self.counts, scatters = self.chain.informed().evidence
        self.roots = scatter_roots(scatters)

    def likeness_curve(self) -> Curve:
        spectra = varying.spectra(self.roots, self.frames.centres())
        return partial(_collapsed, self.counts, spectra)


def _collapsed(counts: np.ndarray, spectra: np.ndarray, nu: float) -> float:
    is_valid = nu > spectra.shape[1] - 1
    return collapsed_log_density(nu, counts, spectra) if is_valid else -np.inf


@dataclass
class _Pace:
    slices: list[SlicePace]
    # A running mean of how many cycles the centre needs to forget the weights ``W``.
    slowness: float = float(_FEWEST_CYCLES)
    is_new: bool = True


@dataclass
class MembersState:
    pace: _Pace
    # For each family, the state of its sampler and those of its moves.
    families: list[tuple[MemberState, list[Any]]] = field(default_factory=list)


@register
class IntegratedMembers(Move):
    stage = Stage.LATENTS

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, matrix in enumerate(chain.plan.matrices):
            if matrix.members:
                families = [_Family(plan, model, chain, compile_kwargs) for plan in matrix.members]
                yield cls(chain, v, families)

    def __init__(self, chain: Chain, v: int, families: list[_Family]) -> None:
        super().__init__(chain)
        self._v, self._families, self._pace = v, families, _Pace([])
        self._likenesses = chain.plan.matrices[v].likenesses
        self._moves = [move for family in families for move in family.moves]
        self.stats = {name: kind for move in self._moves for name, kind in move.stats.items()}

    @property
    def state(self) -> MembersState:
        parts = [(f.chain.state, [move.state for move in f.moves]) for f in self._families]
        return MembersState(self._pace, parts)

    @state.setter
    def state(self, state: MembersState) -> None:
        self._pace = state.pace
        for family, (sampler, moves) in zip(self._families, state.families, strict=True):
            family.chain.resume(sampler)
            for move, saved in zip(family.moves, moves, strict=True):
                move.state = saved

    @property
    def _inner_cycles(self) -> int:
        return max((move.cycles for move in self._moves), default=1)

    @property
    def cycles(self) -> int:
        return max(self._inner_cycles, round(self._pace.slowness))

    def init(self, rng: np.random.Generator) -> None:
        chain, self._pace = self.chain, _Pace([SlicePace() for _ in self._likenesses])
        for family in self._families:
            family.chain.refresh()
            family.follow(chain)
            if family.plan.scales is not None:
                family.plan.scales.prior.refresh()
            spread_latents(rng, family.chain.plan, chain.point)
            family.chain.begin()
            for move in family.moves:
                move.init(rng)
            family.chain.start(rng)
            family.read(chain.sampler.read(chain.point, self._v))
            self._supply(family, family.chain.state.evidence)

    def begin(self) -> None:
        for family in self._families:
            family.follow(self.chain)
            family.chain.begin()
            for move in family.moves:
                move.begin()
        self._cycle, self._cycles = 0, self.cycles

    def _supply(self, family: _Family, evidence: Scatters) -> None:
        (n, scatter), term = family.frames.pooled(evidence), family.term
        statistics = n.reshape(term.batch), scatter.reshape(*term.batch, term.p, term.p)
        self.chain.likelihoods[self._v].supply(term, statistics)

    def step(self, rng: np.random.Generator) -> Stats:
        """The members' own latent variables move in as many of the cycles as they ask for."""
        precision, is_first = self.chain.precision(self._v), self._cycle == 0
        has_latents = (self._cycle * self._inner_cycles) % self._cycles < self._inner_cycles
        for family in self._families:
            if is_first:
                family.read(precision)
            family.centre_on(precision)
            if has_latents:
                if not is_first or self._pace.is_new:
                    family.redraw(rng)
                family.move_latents(rng)
        if is_first:
            self._move_likenesses(rng, precision)
        for family in self._families:
            self._weigh(rng, family, is_first)
        self._cycle, self._pace.is_new = self._cycle + 1, False
        return {}

    def _move_likenesses(self, rng: np.random.Generator, precision: np.ndarray) -> None:
        chain, families = self.chain, {family.term.rv: family for family in self._families}
        for scalar, pace in zip(self._likenesses, self._pace.slices, strict=True):
            users = [families[rv] for rv in scalar.users]
            curve = scalar.posterior(chain.point, [family.likeness_curve() for family in users])
            new = pace.move(rng, curve, float(chain.point[scalar.key]), chain.tune)
            chain.point[scalar.key] = np.asarray(new, chain.point[scalar.key].dtype)
            for family in users:
                family.read(precision)
        if chain.tune:
            counts = np.concatenate([family.counts for family in self._families])
            nu = np.concatenate([family.nu for family in self._families])
            slowness = counts.sum() / max(np.sum(counts * nu / (counts + nu)), 1.0)
            wanted = np.clip(2.0 * slowness, _FEWEST_CYCLES, _MOST_CYCLES)
            self._pace.slowness += 0.1 * float(wanted - self._pace.slowness)

    def _weigh(self, rng: np.random.Generator, family: _Family, is_first: bool) -> None:
        """Draw the weights given which the centre is conjugate, and move the scales given them."""
        chain, scales, counts = self.chain, family.plan.scales, family.counts
        family.centre_on(chain.precision(self._v))
        centres = family.chain.state.centres
        weighted = Scatters(counts, draw_weighted(rng, counts, family.roots, centres, family.nu))
        if scales is not None:
            if is_first:
                family.scales = ScaleMoves(scales, chain.point, family.frames)
            family.scales.sweep(rng, weighted)
            if self._cycle % _CYCLES_A_SPREAD == 0:
                family.scales.move_spreads(rng, weighted)
            if is_first and self._stands_alone(family):
                with rescaling(rng, chain.sampler, chain.state, self._v) as scaling:
                    family.scales.shift(rng, scaling)
        self._supply(family, weighted)

    def _stands_alone(self, family: _Family) -> bool:
        """Tell whether nothing but these members has evidence about the centre."""
        matrix = self.chain.plan.matrices[self._v]
        others = [other for other in self._families if other is not family]
        has_other_terms = self.chain.plan.rest or len(matrix.terms) > len(self._families)
        return not has_other_terms and not any(other.chain.likelihoods[0].terms for other in others)

    def store(self, rng: np.random.Generator) -> None:
        self._reported: Stats = {}
        for family in self._families:
            family.centre_on(self.chain.precision(self._v))
            family.redraw(rng)
            family.chain.store()
            self._add_to_totals(family)
            if family.plan.scales is not None:
                family.scales.store()
            for move in family.moves:
                move.store(rng)
                self._reported |= move.report()
                if move.stage == Stage.POINT:
                    self._reported |= move.step(rng)

    def _add_to_totals(self, family: _Family) -> None:
        variable, state = self.chain.sampler.variables[self._v], family.chain.state
        if self.chain.totals is not None and self._stands_alone(family):
            influences = edge_influences(state.evidence, state.centres, state.nu, variable.kind)
            ratios = np.ones(family.frames.matrices.shape)
            ratios[np.unique(family.frames.owners)] = np.sum(influences**2, axis=0)
            whole = ratios.reshape(*variable.batch, variable.p, variable.p)
            self.chain.totals.add(variable.name, trace_format.VARIANCE_RATIO, whole)
            self.chain.totals.add(variable.name, trace_format.INFLUENCE, influences)

    def report(self) -> Stats:
        return self._reported
