"""The coefficients that share their likelihoods, as one vector, and their prior."""

from itertools import accumulate

import numpy as np
from scipy.special import logit

from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.seal import seal_value
from pymc_graphs.distributions.spike_slab import check_mixture
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.regression import Mixture, slab_probability
from pymc_graphs.steps.base import Totals
from pymc_graphs.terms.plan import RegressionPlan


class Joined:
    def __init__(self, plan: RegressionPlan, point: Point, compile_kwargs: CompileOptions) -> None:
        names, self._seals = [rv.name for rv in plan.priors], plan.seals
        ends = list(accumulate(point[name].size for name in names))
        self.count = ends[-1]
        self._spans = dict(zip(names, map(slice, [0, *ends], ends), strict=False))
        self._shapes = {name: point[name].shape for name in names}
        self._parameters = plan.parameters.compiled(compile_kwargs)

    def refresh(self) -> None:
        """Read ``pm.Data`` again."""
        self._parameters.refresh()
        self._prior: Mixture | None = None
        fixed = self._parameters.fixed
        # The variables that have a spike at all.
        self.selected = [n for n in self._spans if np.any(fixed.get(f"pi of {n}", 0.0) != 1)]
        zeros = {f"centre of {name}": np.zeros(()) for name in self._spans}
        self._centres = self._flat_parameter(zeros | fixed, "centre").astype(float)

    def _flat_parameter(self, values: Point, key: str) -> Array:
        parts = (np.broadcast_to(values[f"{key} of {n}"], s) for n, s in self._shapes.items())
        return np.concatenate([part.ravel() for part in parts])

    def read(self, point: Point) -> Array:
        """Return the coefficients, less their prior's centre. Only a ``pm.Normal`` has one."""
        return np.concatenate([point[name].ravel() for name in self._spans]) - self._centres

    def split(self, x: Array) -> Point:
        return {name: x[span].reshape(self._shapes[name]) for name, span in self._spans.items()}

    def write(self, point: Point, x: Array) -> None:
        values = self.split(x + self._centres)
        point.update({name: np.asarray(values[name], point[name].dtype) for name in values})
        for seal, name in self._seals.items():
            point[seal.name] = np.asarray(seal_value(point[name].reshape(1, -1)))

    def prior(self, point: Point) -> Mixture:
        if self._prior is None or self._parameters.random:
            values, keys = self._parameters(point), SpikeSlabCoefficientsRV.parameters
            self._flat = {key: self._flat_parameter(values, key) for key in keys}
            check_mixture(self._flat, np.ravel)
            with np.errstate(divide="ignore"):
                spike = self._flat["v0"] ** -2.0
            self._prior = Mixture(spike, self._flat["v1"] ** -2.0, logit(self._flat["pi"]))
        return self._prior

    def slab_probabilities(self, x: Array) -> Array:
        """These are under the last `prior`."""
        return slab_probability(x, **self._flat)

    def add_to(self, totals: Totals, x: Array) -> None:
        if self.selected:
            chances = self.split(self.slab_probabilities(x))
            for name in self.selected:
                totals.add(name, "slab", chances[name])
