"""The one loop of every graph prior: latents, sweep or correction, averages, and statistics."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_graphs import _record
from pymc_graphs.kernels.numerics.jit import Array, Mask
from pymc_graphs.steps.base import Stats, Updater
from pymc_graphs.steps.correction.correction import Correction, CorrectionState
from pymc_graphs.steps.inputs import Point
from pymc_graphs.steps.likelihoods.rest import Rest
from pymc_graphs.steps.likelihoods.term import LatentTerm, Statistics
from pymc_graphs.steps.likelihoods.total import LikelihoodState
from pymc_graphs.steps.misfit import SizeWatch
from pymc_graphs.steps.samplers.base import Sampler


@dataclass
class DriverState:
    """All that a chain remembers from one draw to the next, beyond the point."""

    sampler: Any
    # By variable, for those whose residuals have a size that only the chain can tell.
    watches: dict[int, SizeWatch]
    likelihoods: tuple[LikelihoodState, ...] = ()
    correction: CorrectionState | None = None
    edges: Mask | None = None


class Driver(Updater):
    """Runs one `Sampler` under the likelihoods of its variables."""

    def __init__(
        self,
        model: Any,
        sampler: Sampler[Any],
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.name, self._sampler = sampler.name, sampler
        self._likelihoods = [variable.likelihood for variable in sampler.variables]
        matrices = [model[variable.name] for variable in sampler.variables]
        # Matrices on one graph move together, so a term must be conjugate for all that it uses.
        rest = list(dict.fromkeys(term for own in self._likelihoods for term in own.rest))
        for own in self._likelihoods:
            names = {term.name for term in own.terms}
            own.leave_to_rest([term for term in rest if term.name in names])
            own.check(point)
        self._correction = None
        if rest:
            kind, density = sampler.variables[0].kind, Rest(model, matrices, rest, compile_kwargs)
            self._correction = Correction(sampler.variables[0].name, kind, density)

        latents = [variable for own in self._likelihoods for variable in own.variables]
        self.variables = list(dict.fromkeys([model[self.name], *matrices, *latents]))
        self._cycles = max((own.cycles for own in self._likelihoods), default=1)
        self._short = self._short_history()
        self.stats = {_record.entry(v.name, "nu"): np.float64 for v in sampler.variables}
        if sampler.has_edges:
            self.stats |= dict.fromkeys([f"{self.name}_n_edges", f"{self.name}_n_flips"], np.int64)
        if rest:
            self.stats[f"{self.name}_acceptance"] = np.float64
        self.start_chain()
        sampler.check_data(point)
        self._watched = [v for v in range(len(matrices)) if self._check_data_scale(v, point)]

    def _short_history(self) -> LatentTerm | None:
        """Return the term whose mostly missing columns the sampler can integrate out, if any."""
        latent = [term for own in self._likelihoods for term in own.latent]
        possible = self._sampler.integrates_unseen and self._correction is None
        return latent[0] if possible and len(latent) == 1 and latent[0].short_columns else None

    def _check_scale(self, v: int, point: Point, statistics: Statistics, hidden: bool) -> bool:
        variable, (n, scatter) = self._sampler.variables[v], statistics
        return any(
            self._sampler.check_scale(v, i, values, float(n[at]), scatter[at] / n[at], hidden)
            for i, (at, values) in enumerate(
                zip(variable.indices, variable.values(point), strict=True)
            )
            if n[at] >= 5
        )

    def _check_data_scale(self, v: int, point: Point) -> bool:
        """Warn of units that defeat the prior. Tell whether the chain must still be watched."""
        own = self._likelihoods[v]
        warned = self._check_scale(v, point, own.data_statistics(point)[0], False)
        return not warned and any(term.has_hidden_size for term in own.terms)

    def describe(self) -> str | None:
        conjugate = list(dict.fromkeys(t.name for own in self._likelihoods for t in own.terms))
        corrected = self._correction.rest.names if self._correction else []
        lists = {"conjugate": conjugate, "corrected": corrected}
        parts = [f"{label} {', '.join(names)}" for label, names in lists.items() if names]
        return f"Terms of {self.name}: {'; '.join(parts)}" if parts else None

    @property
    def state(self) -> DriverState | None:
        likelihoods = tuple(own.state for own in self._likelihoods)
        return self._state and replace(self._state, likelihoods=likelihoods)

    @state.setter
    def state(self, state: DriverState | None) -> None:
        self._state = state
        for own, saved in zip(self._likelihoods, state.likelihoods if state else (), strict=False):
            own.state = saved

    def start_chain(self) -> None:
        self._state = None
        self._sampler.refresh()
        for own in self._likelihoods:
            own.refresh()

    def _start(self, rng: np.random.Generator, point: Point) -> DriverState:
        sampler, starts = self._sampler, [own.start(rng, point) for own in self._likelihoods]
        inner, blank = sampler.init(rng, point, starts)
        state = DriverState(inner, {v: SizeWatch() for v in self._watched})
        if self._correction is not None:
            # PyMC's default start may be within a hard bound that the random one breaks.
            default = _stack([sampler.read(point, v) for v in range(len(starts))])
            options = [self._matrices(state), default][: 1 + blank]
            proposers = partial(sampler.proposers, rng, inner)
            state.correction, stack = self._correction.start(
                rng, point, options, _join(starts), proposers
            )
            sampler.load(rng, inner, stack)
        return state

    def _matrices(self, state: DriverState) -> Array:
        return _stack(
            [self._sampler.matrix(state.sampler, v) for v in range(len(self._likelihoods))]
        )

    def _draw_latents(self, rng: np.random.Generator, state: DriverState) -> None:
        for v, own in enumerate(self._likelihoods):
            for term in own.latent:
                if term.unscaled is not None:
                    self._sampler.rescale(rng, state.sampler, v, term)
            if own.latent:
                own.draw_latents(rng, self._sampler.precision(state.sampler, v))
                self._sampler.observe(state.sampler, v, own.current)

    def _sweep(
        self, rng: np.random.Generator, state: DriverState, point: Point, tune: bool
    ) -> float:
        """Move the matrices once, and return the share of proposals that were accepted."""
        if self._correction is None or state.correction is None:
            self._sampler.sweep(rng, state.sampler)
            return 1.0
        known = _join([own.current for own in self._likelihoods])
        proposers = partial(self._sampler.proposers, rng, state.sampler)
        stack, acceptance = self._correction.sweep(
            rng, state.correction, point, self._matrices(state), known, proposers, tune
        )
        self._sampler.load(rng, state.sampler, stack)
        return acceptance

    def _add_to_totals(self, state: DriverState) -> None:
        if self.totals is not None:
            for v, variable in enumerate(self._sampler.variables):
                self.totals.add(variable.name, "mean", self._sampler.matrix(state.sampler, v))
            if self._sampler.has_edges:
                self.totals.add(self.name, "inclusion", self._sampler.inclusion(state.sampler))

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        sampler, first = self._sampler, self._state is None
        state = self._state = self._state or self._start(rng, point)
        stale = first or sampler.begin(state.sampler, point)
        for v, own in enumerate(self._likelihoods):
            own.begin(point)
            if not own.latent and (stale or own.varies):
                sampler.observe(state.sampler, v, own.current)
        acceptance, count = 0.0, sweeps * self._cycles
        for _ in range(count):
            self._draw_latents(rng, state)
            acceptance += self._sweep(rng, state, point, tune) / count
            self._add_to_totals(state)
            if self._short is not None:
                sampler.move_unseen(rng, state.sampler, self._short)
        if self._short is not None:
            self._draw_latents(rng, state)
        sampler.store(state.sampler, point)
        for v, own in enumerate(self._likelihoods):
            if own.latent:
                own.store(point, sampler.matrix(state.sampler, v))
        self._watch_sizes(state, point)
        return self._statistics(state, point, acceptance)

    def _watch_sizes(self, state: DriverState, point: Point) -> None:
        for v, watch in list(state.watches.items()):
            if (found := watch.observe(*self._likelihoods[v].current)) is not None:
                del state.watches[v]
                if self._check_scale(v, point, found, True):
                    self._watched = [other for other in self._watched if other != v]

    def _statistics(self, state: DriverState, point: Point, acceptance: float) -> Stats:
        """Return the sampler statistics, in the order of ``stats``."""
        found: list[Any] = [own.degrees_of_freedom(point) for own in self._likelihoods]
        if self._sampler.has_edges:
            edges = self._sampler.edges(state.sampler)
            flips = 0 if state.edges is None else np.count_nonzero(edges != state.edges)
            state.edges = edges.copy()
            found += [np.count_nonzero(edges) // 2, flips // 2]
        if self._correction is not None:
            found.append(acceptance)
        return dict(zip(self.stats, found, strict=True))


def _stack(parts: list[Array]) -> Array:
    return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])


def _join(parts: list[Statistics]) -> Statistics:
    return np.concatenate([np.ravel(n) for n, _ in parts]), _stack(
        [scatter for _, scatter in parts]
    )
