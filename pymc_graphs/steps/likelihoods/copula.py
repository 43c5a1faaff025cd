"""The term of a `GaussianCopula`."""

from typing import Any

import numpy as np

from pymc_graphs._symbolic import Tensor
from pymc_graphs.distributions.copula import GaussianCopulaRV, seal_name, seal_value
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.kernels.latent.copula import Scores
from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.steps.inputs import Point
from pymc_graphs.steps.likelihoods.forms import Form
from pymc_graphs.steps.likelihoods.term import LatentTerm, Parts, Statistics, register


@register
class CopulaTerm(LatentTerm):
    takes, exclusive = "precision", True
    state: Scores

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if not isinstance(rv.owner.op, GaussianCopulaRV):
            return None
        return Parts({"data": rv}, {}, rv.owner.op.dist_params(rv.owner)[0])

    def _set_up(self, model: Any, prior: Tensor, form: Form, tensors: dict[str, Tensor]) -> None:
        fixed = self.inputs.fixed
        if form.factors or form.stacked or self.inputs.random or np.size(fixed.get("index", 0)) > 1:
            raise ValueError(
                f"The GaussianCopula {self.name!r} uses only ranks, so rescaling {prior.name!r} "
                "has no meaning, and it takes one fixed matrix. Pass it as it is."
            )
        self.variables = [model[seal_name(self.name)]]
        self._place = next(self._groups(fixed, ()))[0]
        self._anchored = isinstance(prior.owner.op, ShrinkageRV)
        self.unscaled = None if self._anchored else self._place

    def refresh(self) -> None:
        self.inputs.refresh()

    def statistics(self, values: Point) -> Statistics:
        return self.start(np.random.default_rng(0), values)

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        table = values["data"]
        self.state = Scores(rng, table[~np.isnan(table).all(axis=1)], self._anchored)
        return self._current()

    def _current(self) -> Statistics:
        return self._collect([(self._place, self.state.values.shape[1], self.state.scatter())])

    def divide_latents(self, factors: Array) -> None:
        self.state.values /= factors[:, None]

    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        self.state.sweep(rng, precision[self._place])
        return self._current()

    def store(self, point: Point, matrix: Array) -> None:
        point[seal_name(self.name)] = np.asarray(seal_value(matrix))
