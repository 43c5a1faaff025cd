"""Drawing the latent scores of a `GaussianCopula`."""

from collections.abc import Iterator

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.distributions.seal import seal_value
from pymc_graphs.kernels.latent.scores import Scores
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.terms.conjugate.copula import CopulaTerm


@register
class CopulaScores(Move):
    stage = Stage.LATENTS
    state: Scores

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, likelihood in enumerate(chain.likelihoods):
            for term in likelihood.terms:
                if isinstance(term, CopulaTerm):
                    yield cls(chain, v, term)

    def __init__(self, chain: Chain, v: int, term: CopulaTerm) -> None:
        super().__init__(chain)
        self._v, self._term = v, term

    def init(self, rng: np.random.Generator) -> None:
        self.state = Scores(rng, self._term.table, self._term.is_anchored)
        self.begin()
        self._supply()

    def begin(self) -> None:
        self._mean = self._term.mean(self._term.inputs(self.chain.point))

    def _supply(self) -> None:
        statistics = self._term.of_scores(self.state.values, self._mean)
        self.chain.likelihoods[self._v].supply(self._term, statistics)

    def step(self, rng: np.random.Generator) -> Stats:
        chain, term = self.chain, self._term
        if not term.is_anchored:
            factors = chain.sampler.rescale(rng, chain.state, self._v, term.place)
            self.state.values /= factors[:, None]
        self.state.sweep(rng, chain.precision(self._v)[term.place], self._mean)
        self._supply()
        return {}

    def store(self, rng: np.random.Generator) -> None:
        chain, term = self.chain, self._term
        chain.point[term.seal] = np.asarray(seal_value(chain.sampler.matrix(chain.state, self._v)))
        if term.has_mean:
            chain.point[term.name] = self.state.values.T.copy()
