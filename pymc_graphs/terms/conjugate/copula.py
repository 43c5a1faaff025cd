"""The term of a `GaussianCopula`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, evaluate
from pymc_graphs.distributions.copula import SCORES, GaussianCopulaRV, is_scores, seal_name
from pymc_graphs.distributions.gwishart import GWishartRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.scores import Scores
from pymc_graphs.tables.checks import check_finite
from pymc_graphs.terms.conjugate.forms import Form
from pymc_graphs.terms.conjugate.rows import read_rows
from pymc_graphs.terms.conjugate.term import Parts, Statistics, Term, register
from pymc_graphs.terms.refusals import Refusal


@register
class CopulaTerm(Term):
    takes = "precision"
    has_density = False
    is_latent = True

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if is_scores(rv) and (parts := read_rows(rv)) is not None:
            return Parts({}, parts.parameters, pt.linalg.inv(parts.matrix))
        if not isinstance(rv.owner.op, GaussianCopulaRV):
            return None
        return Parts({"data": rv}, {}, rv.owner.op.dist_params(rv.owner)[0])

    def _set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        fixed, varies, name = self.inputs.fixed, self.inputs.random, self.name.removesuffix(SCORES)
        if form.factors or form.stacked or varies - {"mean"} or np.size(fixed.get("index", 0)) > 1:
            raise Refusal(
                f"The GaussianCopula {name!r} uses only ranks, so rescaling {prior.name!r} "
                "has no meaning, and it takes one fixed matrix. Pass it as it is."
            )
        self.copula_name, self.seal, self.has_mean = name, seal_name(name), "mean" in tensors
        self.latents = [model.named_vars[self.seal]]
        self._observed = model.rvs_to_values[model.named_vars[name]]
        if self.has_mean:
            if dependents(model, self.rv) != [model.named_vars[name]]:
                raise Refusal(f"Only the GaussianCopula {name!r} may use {self.name!r}.")
            self.latents.append(self.rv)
        ((self.place, _),) = self.groups(fixed, ())
        # Whether each column of scores is held at a mean square of 1.
        self.is_anchored = self.has_mean or not isinstance(prior.owner.op, GWishartRV)

    def refresh(self) -> None:
        self.inputs.refresh()
        table = evaluate(self._observed)
        self.table = table if self.has_mean else table[~np.isnan(table).all(axis=1)]
        if "mean" in self.inputs.fixed:
            check_finite(f"mu of {self.copula_name!r}", self.inputs.fixed["mean"])

    def mean(self, values: Point) -> Array | None:
        """Return the scores' mean, with a row for each node."""
        return np.broadcast_to(values["mean"], self.table.shape).T if self.has_mean else None

    def statistics(self, values: Point) -> Statistics:
        """Return the statistics of some scores that have the table's ranks."""
        scores = Scores(np.random.default_rng(0), self.table, self.is_anchored)
        return self.of_scores(scores.values, self.mean(values))

    def of_scores(self, scores: Array, mean: Array | None) -> Statistics:
        """Return the statistics of these scores, which have a row for each node."""
        residuals = scores if mean is None else scores - mean
        return self.collect([(self.place, len(self.table), residuals @ residuals.T)])

    def shares_its_matrix(self, other: Term) -> bool:
        if "index" in other.inputs.random:
            return True
        return self.place in [place for place, _ in other.groups(other.inputs.fixed, ())]
