"""Latent variables that have a matrix in their law, and that other steps move.

PyMC starts them at their mean. That state has no probability: given it a precision would be huge,
and a covariance would have no posterior. So the matrix's step gives them a typical start.
"""

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.symbolic import value_inputs
from pymc_graphs.terms.inputs import ForwardDraw, values_at


class Start:
    """``factors`` are the parts of PyMC's logp that involve the variable."""

    def __init__(self, model: pm.Model, rv: Tensor, start: Point, factors: list[Tensor]) -> None:
        self.rv, self.key, self.draw = rv, model.rvs_to_values[rv].name, ForwardDraw(model, rv)
        has_initval = model.rvs_to_initial_values.get(rv) is not None
        self._default = None if has_initval else start[self.key]
        self._logp = Interpreter(value_inputs(model, factors), factors)

    def is_untypical(self, point: Point) -> bool:
        """Tell whether the variable stands at PyMC's default, or has rows that are all alike."""
        value = point[self.key]
        if self._default is not None and np.allclose(value, self._default, atol=0):
            return True
        if value.ndim < 2 or not value.size:
            return False
        rows = value.reshape(-1, value.shape[-1])
        return len(rows) > 1 and bool(np.all(rows == rows[0]))

    def is_possible(self, point: Point) -> bool:
        try:
            factors = self._logp(*values_at(point, self._logp.inputs))
        except np.linalg.LinAlgError:
            return False
        return all(np.isfinite(factor).all() for factor in factors)
