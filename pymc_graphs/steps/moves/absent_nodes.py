"""Completing the scatter matrices of studies that did not measure every node."""

from collections.abc import Iterator

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.kernels.latent.missing import complete_scatter
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.terms.conjugate.scatter import ScatterTerm

_CYCLES = 5


@register
class AbsentNodes(Move):
    stage = Stage.LATENTS

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, likelihood in enumerate(chain.likelihoods):
            for term in likelihood.terms:
                if isinstance(term, ScatterTerm) and term.is_latent:
                    yield cls(chain, v, term)

    def __init__(self, chain: Chain, v: int, term: ScatterTerm) -> None:
        super().__init__(chain)
        self._v, self._term, self._likelihood = v, term, chain.likelihoods[v]

    @property
    def cycles(self) -> int:
        return _CYCLES

    def init(self, rng: np.random.Generator) -> None:
        term = self._term
        self._likelihood.supply(term, term.statistics(term.inputs(self.chain.point)))

    def begin(self) -> None:
        self._studies = list(self._term.studies(self._term.inputs(self.chain.point)))

    def step(self, rng: np.random.Generator) -> Stats:
        chain, studies = self.chain, self._studies
        places = [place for place, _, _ in studies]
        if len(self._likelihood.terms) == 1 and len(set(places)) == len(places):
            precision = chain.sampler.unobserved_precision(rng, chain.state, self._v)
        else:
            precision = chain.precision(self._v)
        parts = [
            (place, n, complete_scatter(rng, n, s, precision[place]) if np.isnan(s).any() else s)
            for place, n, s in studies
        ]
        self._likelihood.supply(self._term, self._term.collect(parts))
        return {}
