"""The one loop of every graph prior: latents, sweep or correction, averages, and statistics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.steps.base import Stats, Updater, describe_terms
from pymc_graphs.steps.correction.correction import Correction, CorrectionState
from pymc_graphs.steps.latent_layer.effects import Effects, EffectsTerm
from pymc_graphs.steps.latent_layer.finding import Layer, find_layers
from pymc_graphs.steps.latent_layer.term import LayerTerm
from pymc_graphs.steps.likelihoods.rest import Rest
from pymc_graphs.steps.likelihoods.term import LatentTerm, Statistics
from pymc_graphs.steps.likelihoods.total import LikelihoodState
from pymc_graphs.steps.misfit import SizeWatch
from pymc_graphs.steps.samplers.base import Sampler
from pymc_graphs.steps.scaling import rescaling
from pymc_graphs.steps.shared_scales import find_shared_scales
from pymc_graphs.steps.variable import flat_stack


@dataclass
class DriverState:
    """All that a chain remembers from one draw to the next, beyond the point."""

    sampler: Any
    # By variable, for those whose residuals have a size that only the chain can tell.
    watches: dict[int, SizeWatch]
    # For each shared scale: the log of its step for each node, and for all nodes.
    log_steps: list[Array]
    tuned: int = 0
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
        may_move: Callable[[Layer | Effects], bool],
    ) -> None:
        self.name, self._sampler = sampler.name, sampler
        self._likelihoods = [variable.likelihood for variable in sampler.variables]
        matrices = [model[variable.name] for variable in sampler.variables]
        self._layers: list[tuple[int, LayerTerm]] = []
        self._latent_names: list[str] = []
        for v, (own, matrix) in enumerate(zip(self._likelihoods, matrices, strict=True)):
            for layer in filter(may_move, find_layers(model, matrix, point)):
                self._latent_names.append(layer.rows.variable.name)
                if isinstance(layer, Effects):
                    own.replace(layer.variables, EffectsTerm(layer, matrix, model, compile_kwargs))
                else:
                    self._layers.append((v, LayerTerm(layer, matrix, model, compile_kwargs)))
                    own.replace([layer.rows.variable, *layer.users], self._layers[-1][1])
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

        self._shared = [
            (v, shared)
            for v, (own, matrix) in enumerate(zip(self._likelihoods, matrices, strict=True))
            for shared in find_shared_scales(model, matrix, own.terms, point, compile_kwargs)
        ]

        latents = [variable for own in self._likelihoods for variable in own.variables]
        self.variables = list(dict.fromkeys([model[self.name], *matrices, *latents]))
        self._short = self._short_history()
        sampler.alternates = bool(self._layers)
        self.stats = {trace_format.entry(v.name, "nu"): np.float64 for v in sampler.variables}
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
        latent = self._latent_names
        conjugate = [name for name in conjugate if name not in latent]
        lists = {"conjugate": conjugate, "latent rows": latent, "corrected": corrected}
        return describe_terms(self.name, lists)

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
        steps = [np.full(sampler.variables[v].p + 1, -2.0) for v, _ in self._shared]
        state = DriverState(inner, {v: SizeWatch() for v in self._watched}, steps)
        if self._correction is not None:
            # PyMC's default start may be within a hard bound that the random one breaks.
            default = flat_stack([sampler.read(point, v) for v in range(len(starts))])
            options = [sampler.stack(inner), default][: 1 + blank]
            proposers = partial(sampler.proposers, rng, inner)
            state.correction, stack = self._correction.start(
                rng, point, options, _join(starts), proposers
            )
            sampler.load(rng, inner, stack)
        return state

    def _draw_latents(self, rng: np.random.Generator, state: DriverState) -> None:
        for v, own in enumerate(self._likelihoods):
            for term in own.latent:
                if term.unscaled is not None:
                    self._sampler.rescale(rng, state.sampler, v, term)
            if own.latent:
                own.draw_latents(rng, self._sampler.precision(state.sampler, v))
                self._sampler.observe(state.sampler, v, own.current)

    def _rescale_layers(self, rng: np.random.Generator, state: DriverState) -> None:
        sampler = self._sampler
        for v, layer in self._layers if self._correction is None else ():
            if layer.is_due_to_rescale:
                own, (rows, inner) = self._likelihoods[v], layer.current
                n, outer = own.current[0], own.current[1] - inner
                products = flat_stack([sampler.precision(state.sampler, v) * outer]).sum(axis=0)
                with rescaling(rng, sampler, state.sampler, v) as scaling:
                    layer.rescale(rng, scaling, float(np.sum(n - rows)), products)
                own.current = n, outer + layer.current[1]
                sampler.observe(state.sampler, v, own.current)

    def _move_shared_scales(
        self, rng: np.random.Generator, state: DriverState, point: Point, tune: bool
    ) -> None:
        state.tuned += tune
        for (v, shared), log_steps in zip(self._shared, state.log_steps, strict=True):
            with rescaling(rng, self._sampler, state.sampler, v) as scaling:
                shared.move(rng, point, scaling, log_steps, tune * 2.0 / np.sqrt(4.0 + state.tuned))
            self._sampler.store(state.sampler, point)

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
            rng, state.correction, point, self._sampler.stack(state.sampler), known, proposers, tune
        )
        self._sampler.load(rng, state.sampler, stack)
        return acceptance

    def _cycles(self) -> int:
        most = max((term.cycles for own in self._likelihoods for term in own.latent), default=1)
        # Cells that are integrated out hold nothing back.
        return most if self._short is None else min(most, 3 * len(self._short.short_columns))

    def _add_to_totals(self, state: DriverState) -> None:
        if self.totals is not None:
            for v, variable in enumerate(self._sampler.variables):
                self.totals.add(variable.name, "mean", self._sampler.matrix(state.sampler, v))
            if self._sampler.has_edges:
                self.totals.add(self.name, "inclusion", self._sampler.inclusion(state.sampler))

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        sampler, first = self._sampler, self._state is None
        for _, layer in self._layers:
            layer.tune = tune
            layer.read(point)
        state = self._state = self._state or self._start(rng, point)
        stale = first or sampler.begin(state.sampler, point)
        for v, own in enumerate(self._likelihoods):
            own.begin(point)
            if not own.latent and (stale or own.varies):
                sampler.observe(state.sampler, v, own.current)
        acceptance, count = 0.0, sweeps * self._cycles()
        for _ in range(count):
            self._draw_latents(rng, state)
            self._rescale_layers(rng, state)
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
        for _, layer in self._layers:
            layer.redraw_missing(rng, point)
        self._move_shared_scales(rng, state, point, tune)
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


def _join(parts: list[Statistics]) -> Statistics:
    return np.concatenate([np.ravel(n) for n, _ in parts]), flat_stack(
        [scatter for _, scatter in parts]
    )
