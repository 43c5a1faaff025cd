"""Comparing what a reading predicts with the change in PyMC's logp."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.interpreter import TooLarge
from pymc_graphs.terms.check.factors import Factors
from pymc_graphs.terms.check.points import Points
from pymc_graphs.terms.inputs import Redrawn
from pymc_graphs.terms.refusals import Refusal, Unsupported, redrawn

# A reading must hold at this many points.
_TRIALS = 3
# The error that rounding may cause, relative to the total size of the factors' entries.
_TOLERANCES = {"float64": 1e-6, "float32": 1e-3}

# Takes a point and its distance from the start, and returns another point.
Change = Callable[[Point, float], Point]
# Takes those two points, and predicts the change in the log density.
Prediction = Callable[[Point, Point], float]


class Refuted(Exception):
    """PyMC's numbers contradict a reading."""


class Check:
    def __init__(self, model: pm.Model, start: Point) -> None:
        self.model, self.factors, self.points = model, Factors(model), Points(model, start)
        self.start = start
        single = any(value.dtype == "float32" for value in start.values())
        self.tolerance = _TOLERANCES["float32" if single else pytensor.config.floatX]
        self.refuted: list[str] = []
        self.untested: list[str] = []

    @contextmanager
    def attempt(self, name: str, dependent: Tensor) -> Iterator[None]:
        """Run a matcher and the check of its reading. Only a refusal gets out."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Unsupported:
            pass
        except Redrawn:
            raise redrawn(name, dependent) from None
        except Refusal:
            raise
        except Exception as error:  # the rest is always right, so no fault need stop a run
            self.refuted.append(f"{dependent.name} for {name} ({type(error).__name__}: {error})")

    def varying(self, rvs: Sequence[Tensor]) -> Change:
        return lambda point, distance: self.points.moved(point, rvs, distance)

    def require(self, terms: Sequence[Tensor], change: Change, predict: Prediction) -> None:
        """Raise `Refuted` unless the summed factors of ``terms`` change as predicted."""
        passed = 0
        for before, distance in self.points:
            after = change(before, distance)
            try:
                old, new = self.factors(terms, before), self.factors(terms, after)
            except TooLarge:
                break
            size = 1.0 + np.abs(old).sum() + np.abs(new).sum()
            if not np.isfinite(size):
                continue
            actual, predicted = new.sum() - old.sum(), predict(before, after)
            if not abs(actual - predicted) <= self.tolerance * size:
                raise Refuted(f"PyMC's logp changes by {actual:.9g}, not by {predicted:.9g}")
            passed += 1
            if passed == _TRIALS:
                break
        if not passed:
            self.untested.append(", ".join(term.name for term in terms))

    def require_equal(self, what: str, actual: np.ndarray, predicted: np.ndarray) -> None:
        size = np.abs(actual[np.isfinite(actual)]).max(initial=0.0)
        if actual.shape != predicted.shape or not np.allclose(
            actual, predicted, rtol=0, atol=self.tolerance * size, equal_nan=True
        ):
            raise Refuted(f"{what} are not the model's")

    def strays(self, rvs: Sequence[Tensor], known: Collection[Tensor]) -> list[Tensor]:
        """Return the terms whose factors change with ``rvs``, beside those and the ``known``.

        A factor may be computed from a variable and use only its shape, so the numbers decide.
        """
        strays = []
        for term in self.factors.involving(rvs):
            if term not in known and term not in rvs:
                try:
                    self.require([term], self.varying(rvs), lambda before, after: 0.0)
                except (Refuted, Redrawn):
                    strays.append(term)
        return strays

    def require_confined(self, rvs: Sequence[Tensor], known: Collection[Tensor]) -> None:
        if strays := self.strays(rvs, known):
            raise Refuted(f"{strays[0].name} depends on {', '.join(rv.name for rv in rvs)} too")
