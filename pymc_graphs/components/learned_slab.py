"""The ``weights`` and the ``pi`` of a slab with sizes, which its sweeps redraw as they go.

That needs conjugate hyperpriors which serve one matrix alone. Any others are left to
`hyperparameters`, whose one update in each draw is as exact, and mixes more slowly.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.analysis.check import Check
from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.plan import Component, MatrixPlan, register
from pymc_graphs.analysis.refusals import Refusal
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, substitute
from pymc_graphs.components.hyperparameters import Hyperparameter, is_conjugate, simplex_value
from pymc_graphs.distributions.spike_slab import SizedSlabPrecisionRV
from pymc_graphs.kernels.columns.priors import SizedSlab
from pymc_graphs.kernels.columns.sizes import NO_HYPERPRIORS, folding


@register
class LearnedSlab(Component):
    compiled_parts = ("_marks",)
    is_joint_move = True

    @classmethod
    def find(cls, check: Check, matrix: MatrixPlan) -> list[Self]:
        model, prior, found = check.model, matrix.variable.rv, []
        # A corrected sweep keeps its prior as it is.
        if (
            not isinstance(prior.owner.op, SizedSlabPrecisionRV)
            or prior.ndim > 2
            or matrix.nonconjugate
        ):
            return []
        for rv in model.free_RVs:
            with suppress(Refusal), check.attempt(rv.name, rv):
                if dependents(model, rv) == [prior] and is_conjugate(model, rv):
                    hyper = Hyperparameter(model, rv)
                    if hyper.role == "weights" or (hyper.role == "pi" and not rv.ndim):
                        hyper.verify(check)
                        found.append(hyper)
        return [cls(model, prior, found)] if found else []

    def __init__(self, model: pm.Model, prior: Tensor, hypers: list[Hyperparameter]) -> None:
        self.latents = [hyper.rv for hyper in hypers]
        self.description = f"Within the sweeps: {', '.join(rv.name for rv in self.latents)}"
        pis = [hyper for hyper in hypers if hyper.role == "pi"]
        self._pi_keys = [hyper.key for hyper in pis]
        self._beta = np.array([hyper.prior for hyper in pis], float).reshape(-1, 2)
        self._weights = next(((h.key, h.prior[0]) for h in hypers if h.role == "weights"), None)
        # Each pi shows as -1, -2, ... in the pairs that have it.
        marks = {h.rv: pt.constant(-1.0 - i, dtype=h.rv.dtype) for i, h in enumerate(pis)}
        (marked,) = substitute([prior.owner.op.named_parameters(prior.owner)["pi"]], marks)
        self._marks = Inputs(model, {"pi": marked})

    def restricted(self, is_offered: Callable[[Tensor], bool]) -> Self | None:
        return self if all(map(is_offered, self.latents)) else None

    def refresh(self) -> None:
        self._marks.refresh()

    def with_hyperpriors(self, law: SizedSlab, point: Point) -> SizedSlab:
        marks = np.full((law.p, law.p), self._marks(point)["pi"])
        odds = np.exp([float(point[key]) for key in self._pi_keys])
        owners = np.where(marks < 0, -1 - marks, -1).astype(np.int64)
        priors = NO_HYPERPRIORS._replace(beta=self._beta, odds=odds, owners=owners)
        if self._weights is not None:
            counts = np.full(law.weights.shape, self._weights[1])
            priors = priors._replace(dirichlet=counts @ folding(tuple(law.sizes))[1])
        return replace(law, hyperpriors=priors)

    def values(self, law: SizedSlab, point: Point) -> Point:
        """Return the law's present hyperparameters, as entries of this point."""
        values = dict(
            zip(self._pi_keys, map(np.asarray, np.log(law.hyperpriors.odds)), strict=True)
        )
        if self._weights is not None:
            key = self._weights[0]
            values[key] = simplex_value(np.log(law.present_weights)).reshape(point[key].shape)
        return values
