"""The term of a `GaussianCopula`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, evaluate
from pymc_graphs.distributions.copula import (
    SCORES,
    GaussianCopulaRV,
    is_scores,
    seal_name,
)
from pymc_graphs.distributions.seal import seal_value
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.copula import Scores
from pymc_graphs.steps.likelihoods.forms import Form
from pymc_graphs.steps.likelihoods.normal import read_rows
from pymc_graphs.steps.likelihoods.term import LatentTerm, Parts, Statistics, register
from pymc_graphs.tables.checks import check_finite


@register
class CopulaTerm(LatentTerm):
    takes, exclusive = "precision", True
    state: Scores

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if is_scores(rv) and (parts := read_rows(rv)) is not None:
            return Parts({}, parts.parameters, pt.linalg.inv(parts.matrix))
        if not isinstance(rv.owner.op, GaussianCopulaRV):
            return None
        return Parts({"data": rv}, {}, rv.owner.op.dist_params(rv.owner)[0])

    def _set_up(self, model: Any, prior: Tensor, form: Form, tensors: dict[str, Tensor]) -> None:
        fixed, varies, name = self.inputs.fixed, self.inputs.random, self.name.removesuffix(SCORES)
        if form.factors or form.stacked or varies - {"mean"} or np.size(fixed.get("index", 0)) > 1:
            raise ValueError(
                f"The GaussianCopula {name!r} uses only ranks, so rescaling {prior.name!r} "
                "has no meaning, and it takes one fixed matrix. Pass it as it is."
            )
        self._seal, self._has_mean = seal_name(name), "mean" in tensors
        self.variables = [model[self._seal]]
        if self._has_mean:
            if dependents(model, model[self.name]) != [model[name]]:
                raise ValueError(f"Only the GaussianCopula {name!r} may use {self.name!r}.")
            self.variables.append(model[self.name])
        self._table = evaluate(model.rvs_to_values[model[name]])
        self._place = next(self._groups(fixed, ()))[0]
        self._anchored = self._has_mean or isinstance(prior.owner.op, ShrinkageRV)
        self.unscaled = None if self._anchored else self._place

    def refresh(self) -> None:
        self.inputs.refresh()
        if "mean" in self.inputs.fixed:
            check_finite(f"mu of {self.name.removesuffix(SCORES)!r}", self.inputs.fixed["mean"])

    def statistics(self, values: Point) -> Statistics:
        return self.start(np.random.default_rng(0), values)

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        kept = self._has_mean | ~np.isnan(self._table).all(axis=1)
        self.state = Scores(rng, self._table[kept], self._anchored)
        self.begin(values)
        return self._current()

    def begin(self, values: Point) -> None:
        self._mean = (
            np.broadcast_to(values["mean"], self._table.shape).T if self._has_mean else None
        )

    def _current(self) -> Statistics:
        n, scatter = self.state.values.shape[1], self.state.scatter(self._mean)
        return self._collect([(self._place, n, scatter)])

    def divide_latents(self, factors: Array) -> None:
        self.state.values /= factors[:, None]

    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        self.state.sweep(rng, precision[self._place], self._mean)
        return self._current()

    def store(self, point: Point, matrix: Array) -> None:
        point[self._seal] = np.asarray(seal_value(matrix))
        if self._has_mean:
            point[self.name] = self.state.values.T.copy()
