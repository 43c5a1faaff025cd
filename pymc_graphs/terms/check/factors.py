"""PyMC's own logp, with a factor for each variable and potential. None of our matchers touch it."""

from collections.abc import Iterable

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.interpreter import Interpreter, TooLarge
from pymc_graphs.backend.symbolic import holds_a_draw, value_inputs
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.inputs import Redrawn, values_at
from pymc_graphs.terms.refusals import Refusal

# Where rows pick their matrices from a stack, PyMC factors a copy for each row. Our moves do not,
# so beyond this many numbers the check would need far more memory and time than the run.
_MOST_COPIED = 2e7


class Factors:
    def __init__(self, model: pm.Model) -> None:
        self._values = model.rvs_to_values
        # A seal has no density, and raises an error away from a chain's own points.
        terms = [rv for rv in model.basic_RVs if not isinstance(rv.owner.op, SealRV)]
        terms += model.potentials
        try:
            graphs = model.logp(terms, sum=False)
        except ValueError as error:
            raise _name_the_culprit(model, terms) or error from None
        self._functions = {
            term: Interpreter(value_inputs(model, [graph]), [graph], _MOST_COPIED)
            for term, graph in zip(terms, graphs, strict=True)
        }

    def involving(self, rvs: Iterable[Tensor]) -> list[Tensor]:
        """Return the variables and potentials whose factors are computed from any of ``rvs``."""
        values = {self._values[rv] for rv in rvs}
        return [term for term, f in self._functions.items() if not values.isdisjoint(f.inputs)]

    def graphs_with(self, rv: Tensor) -> list[Tensor]:
        return [self._functions[term].outputs[0] for term in self.involving([rv])]

    def __call__(self, terms: Iterable[Tensor], point: Point) -> Array:
        """Return all entries of these factors; NaN for a factor that cannot be evaluated there."""
        entries = [np.zeros(0)]
        for term in terms:
            function = self._functions[term]
            if holds_a_draw(function.outputs):
                raise Redrawn
            try:
                entries.append(np.ravel(function(*values_at(point, function.inputs))[0]))
            except TooLarge:
                raise
            except Exception:  # a user's own logp may fail in any way, so far from the posterior
                entries.append(np.array([np.nan]))
        return np.concatenate(entries, dtype=float)


def _name_the_culprit(model: pm.Model, terms: list[Tensor]) -> Refusal | None:
    """Blame the first term whose logp PyMC cannot build, if it can build another's."""
    errors = {}
    for term in terms:
        try:
            model.logp([term], sum=False)
        except ValueError as error:
            errors[term.name] = error
    if not 0 < len(errors) < len(model.basic_RVs):
        return None
    name, cause = next(iter(errors.items()))
    return Refusal(
        f"Cannot sample this model, because PyMC cannot build the logp of {name!r}. If its logp "
        "or transform uses a variable by closure, pass that variable as a parameter instead, as "
        f"in pm.CustomDist({name!r}, omega, logp=...). PyMC says: {cause}"
    )
