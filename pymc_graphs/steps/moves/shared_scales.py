"""A joint move of a matrix and of a variable that multiplies it, such as a log volatility.

The data see only their product, so each pins the other, and only the priors tell them apart. The
move shifts the variable and rescales the matrix to match.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.steps.scaling import ACCEPTANCE, rescaling
from pymc_graphs.terms.rest import Rest
from pymc_graphs.terms.shared_scales import SharedScale

_MOST_COLUMNS = 20


@dataclass
class SharedScaleState:
    # The log of the step for each node, and last for all nodes.
    log_steps: Array
    tuned: int = 0


@register
class ShareScale(Move):
    stage = Stage.POINT
    state: SharedScaleState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, matrix in enumerate(chain.plan.matrices):
            for shared in matrix.shared_scales:
                density = Rest(model, [matrix.variable.rv], shared.terms)
                yield cls(chain, v, shared, density.compiled(compile_kwargs, with_gradient=False))

    def __init__(self, chain: Chain, v: int, shared: SharedScale, density: Rest) -> None:
        super().__init__(chain)
        self._v, self._shared, self._density = v, shared, density
        self._p = chain.sampler.variables[v].p

    def init(self, rng: np.random.Generator) -> None:
        self.state = SharedScaleState(np.full(self._p + 1, -2.0))

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator) -> Stats:
        """Try a step for all nodes, and one for each of some nodes."""
        chain, shared, density, p = self.chain, self._shared, self._density, self._p
        point, log_steps = chain.point, self.state.log_steps
        self.state.tuned += chain.tune
        gain = 2.0 / np.sqrt(4.0 + self.state.tuned) if chain.tune else 0.0
        with rescaling(rng, chain.sampler, chain.state, self._v) as scaling:
            value = density.logp(scaling.matrices, density.given(point))
            nodes = rng.permutation(p)[: _MOST_COLUMNS if shared.by_column else 0]
            for j in [p, *nodes]:
                step, old = np.exp(log_steps[j]) * rng.standard_normal(), point[shared.key]
                shift = step if j == p else step * (np.arange(p) == j)
                moved = {shared.key: np.asarray(old + shift, old.dtype)}
                log_ratio = scaling.propose(-shared.slope * shift * np.ones(p))
                proposed = density.logp(scaling.proposed, density.given(point | moved))
                if passed := scaling.settle(rng, log_ratio + proposed - value):
                    value = proposed
                    point.update(moved)
                log_steps[j] = min(1.0, log_steps[j] + gain * (passed - ACCEPTANCE))
        chain.store()
        return {}
