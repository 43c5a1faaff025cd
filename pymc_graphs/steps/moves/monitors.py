"""Moves that only watch: they report sampler statistics, or warn of data that do not fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.recording import read_notes
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.misfit import check_proper, warn_if_off_centre
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.inputs import perturbed

# The draws over which the size of residuals that the data do not fix is measured.
_WATCHED = range(50, 100)


@register
class Tails(Move):
    """Reports the rows' Student t ``nu``: infinity if normal, NaN if no one number says it."""

    stage = Stage.POINT

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        return (cls(chain, v) for v in range(len(chain.likelihoods)))

    def __init__(self, chain: Chain, v: int) -> None:
        super().__init__(chain)
        self._terms, self._name = chain.likelihoods[v].terms, chain.sampler.variables[v].name
        self._has_rest = bool(chain.likelihoods[v].rest)
        self._varies = any("nu" in term.inputs.random for term in self._terms)
        self.stats = {trace_format.entry(self._name, "nu"): np.float64}

    def init(self, rng: np.random.Generator) -> None:
        self.state = None

    def step(self, rng: np.random.Generator) -> Stats:
        if self.state is None or self._varies:
            nus = {
                term.degrees_of_freedom(term.condensed(self.chain.point)) for term in self._terms
            }
            self.state = np.nan if len(nus) > 1 or self._has_rest else next(iter(nus), np.inf)
        return {trace_format.entry(self._name, "nu"): self.state}


@register
class EdgeCounts(Move):
    """Reports the number of edges, and how many have changed since the last draw."""

    stage = Stage.POINT
    state: Mask | None

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if chain.sampler.has_edges:
            yield cls(chain)

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        self._edges, self._flips = f"{chain.plan.name}_n_edges", f"{chain.plan.name}_n_flips"
        self.stats = {self._edges: np.int64, self._flips: np.int64}

    def init(self, rng: np.random.Generator) -> None:
        self.state = None

    def step(self, rng: np.random.Generator) -> Stats:
        edges = self.chain.sampler.edges(self.chain.state)
        flips = 0 if self.state is None else int(np.count_nonzero(edges != self.state))
        self.state = edges.copy()
        return {self._edges: int(np.count_nonzero(edges)) // 2, self._flips: flips // 2}


@dataclass
class _Sizes:
    draws: int = 0
    n: float | Array = 0.0
    scatter: float | Array = 0.0


@register
class SizeWatch(Move):
    """Warns of units that defeat the prior, where they show only once the chain runs."""

    stage = Stage.POINT
    state: _Sizes

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        """First check all that the data tell by themselves."""
        for v, likelihood in enumerate(chain.likelihoods):
            _check_data(chain, v)
            if chain.sampler.variables[v].name in read_notes(model).scaled_priors:
                continue
            warned = _warn_if_swamped(chain, v, likelihood.data_statistics(chain.point)[0], False)
            if not warned and any(term.has_hidden_size for term in likelihood.terms):
                yield cls(chain, v)

    def __init__(self, chain: Chain, v: int) -> None:
        super().__init__(chain)
        self._v, self._warned = v, False

    def init(self, rng: np.random.Generator) -> None:
        self.state = _Sizes()

    def step(self, rng: np.random.Generator) -> Stats:
        sizes = self.state
        if sizes.draws in _WATCHED:
            n, scatter = self.chain.likelihoods[self._v].current
            sizes.n = sizes.n + n / len(_WATCHED)
            sizes.scatter = sizes.scatter + scatter / len(_WATCHED)
        sizes.draws += 1
        if sizes.draws == _WATCHED.stop and not self._warned:
            means = np.asarray(sizes.n), np.asarray(sizes.scatter)
            self._warned = _warn_if_swamped(self.chain, self._v, means, True)
        return {}


def _check_data(chain: Chain, v: int) -> None:
    likelihood, variable = chain.likelihoods[v], chain.sampler.variables[v]
    for term in likelihood.terms:
        for residuals in term.fixed_residuals():
            warn_if_off_centre(term.name, residuals)
    if variable.kind == "covariance":
        latents = {start.key: chain.point[start.key] for start in chain.plan.starts}
        (n, scatter), complete = likelihood.data_statistics(chain.point | perturbed(latents), True)
        if complete:
            for i, index in enumerate(variable.indices):
                check_proper(variable.label(i), float(n[index]), scatter[index])


def _warn_if_swamped(chain: Chain, v: int, statistics: Statistics, hidden: bool) -> bool:
    variable, (n, scatter) = chain.sampler.variables[v], statistics
    for i, values in enumerate(variable.values(chain.point)):
        index = variable.indices[i]
        if n[index] >= 5:
            covariance = scatter[index] / n[index]
            if chain.sampler.check_scale(v, i, values, float(n[index]), covariance, hidden):
                return True
    return False
