"""What the moves of one graph share."""

from collections.abc import Callable

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.base import Totals
from pymc_graphs.steps.likelihood import Likelihood
from pymc_graphs.steps.samplers.base import Sampler, SamplerState
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.plan import GraphPlan


class Chain:
    """Holds the matrices in their sampler's state, and their likelihoods. ``v`` counts them."""

    # Those of the present draw.
    point: Point
    tune: bool
    totals: Totals | None

    def __init__(self, plan: GraphPlan, sampler: Sampler[SamplerState], levels: int | None) -> None:
        """``levels`` are those of the tempering that the user asked for; None leaves it to us."""
        self.plan, self.sampler, self.levels = plan, sampler, levels
        self.likelihoods = [Likelihood(matrix) for matrix in plan.matrices]
        self.state: SamplerState = None
        # The moves that draw missing cells. A climb of tempering repeats them at each level.
        self.imputations: list[Callable[[np.random.Generator], object]] = []
        self._observed: dict[int, Statistics] = {}

    def refresh(self) -> None:
        """Forget the matrices, and read ``pm.Data`` again."""
        self.resume(None)
        self.sampler.refresh()
        for likelihood in self.likelihoods:
            likelihood.refresh()

    def resume(self, state: SamplerState) -> None:
        self.state, self._observed = state, {}

    def start(self, rng: np.random.Generator) -> bool:
        """Start the matrices near the likelihoods as they stand. Tell whether any is random."""
        starts = [likelihood.current for likelihood in self.likelihoods]
        self.state, is_random = self.sampler.init(rng, self.point, starts)
        return is_random

    def begin(self) -> None:
        """Take in the point."""
        if self.state is not None and self.sampler.begin(self.state, self.point):
            self._observed = {}
        for likelihood in self.likelihoods:
            likelihood.begin(self.point)

    def informed(self) -> SamplerState:
        """Return the sampler's state, once it has seen the likelihoods as they now are."""
        for v, likelihood in enumerate(self.likelihoods):
            if self._observed.get(v) is not likelihood.current:
                self._observed[v] = likelihood.current
                self.sampler.observe(self.state, v, likelihood.current)
        return self.state

    def precision(self, v: int) -> Array:
        return self.sampler.precision(self.state, v)

    def store(self) -> None:
        self.sampler.store(self.state, self.point)
