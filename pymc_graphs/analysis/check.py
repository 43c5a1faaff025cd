"""Checking a claim against PyMC's own logp, before the first draw.

Matching a graph's structure proves a claim only if the matcher is right. Numbers prove nothing,
but they can refute. So each claim must predict how PyMC's logp changes between random points.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import pymc as pm
import pytensor

from pymc_graphs.analysis.inputs import ForwardDraw, Redrawn, values_at
from pymc_graphs.analysis.logp import Logp
from pymc_graphs.analysis.refusals import Refusal, Unsupported, redrawn
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.interpreter import Interpreter, TooLarge
from pymc_graphs.backend.symbolic import holds_a_draw, value_inputs
from pymc_graphs.distributions.matrix import FreeEntries
from pymc_graphs.distributions.parameters import is_graph_prior
from pymc_graphs.distributions.stepping import is_guard, step_family
from pymc_graphs.kernels.arrays import Array, outer

# PyMC's own logp, with a factor for each variable and potential. None of our matchers touch it.


# Where rows pick their matrices from a stack, PyMC factors a copy for each row. Our moves do not,
# so beyond this many numbers the check would need far more memory and time than the run.
_MOST_COPIED = 2e7


class Factors:
    def __init__(self, model: pm.Model) -> None:
        self._values = model.rvs_to_values
        # A guard has no density, and raises an error away from a chain's own points.
        terms = [rv for rv in model.basic_RVs if not is_guard(rv)]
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


# Seeded random points of a model, far from PyMC's start, whose symmetries would hide faults.


# How far each point lies from the start. Nearer ones serve where the others have no density.
_DISTANCES = (1.0, 1.0, 1.0, 0.3, 0.3, 0.1, 0.1, 0.02, 0.02)


class Points:
    def __init__(self, model: pm.Model, start: Point) -> None:
        self._model, self.rng = model, np.random.default_rng(0)
        self._start = {
            key: np.nan_to_num(value, posinf=0, neginf=0) for key, value in start.items()
        }
        self._points: list[Point] = []
        self._draws: dict[Tensor, ForwardDraw] = {}
        # For each matrix: the functions from its value in the point to the matrix, and back.
        self._transforms: dict[Tensor, tuple[Interpreter, Interpreter]] = {}
        for rv in filter(is_graph_prior, model.free_RVs):
            value, matrix = model.rvs_to_values[rv], rv.type()
            transform = model.rvs_to_transforms[rv]
            if transform is not None and rv.owner.op.allows_transform(transform):
                backward = Interpreter([value], [transform.backward(value)])
                self._transforms[rv] = backward, Interpreter([matrix], [transform.forward(matrix)])

    def __iter__(self) -> Iterator[tuple[Point, float]]:
        """Yield each point, with its distance from the start."""
        for i, distance in enumerate(_DISTANCES):
            if i == len(self._points):
                self._points.append(self.moved(self._start, self._model.free_RVs, distance, True))
            yield self._points[i], distance

    def value(self, point: Point, rv: Tensor) -> Array:
        """Return a graph prior's matrix, or some coefficients."""
        value = point[self._model.rvs_to_values[rv].name]
        return self._transforms[rv][0](value)[0] if rv in self._transforms else value

    def moved(
        self, point: Point, rvs: Iterable[Tensor], distance: float, sparse: bool = False
    ) -> Point:
        """Give some variables new values. ``sparse`` ones have zeros, as under a point mass."""
        point = dict(point)
        for rv in rvs:
            key = self._model.rvs_to_values[rv].name
            value = point[key]
            if value.dtype.kind != "f":
                # Only a variable's own law knows which whole numbers it can take.
                with suppress(Exception):
                    if rv not in self._draws:
                        self._draws[rv] = ForwardDraw(self._model, rv)
                    value = self._draws[rv](self.rng, point).reshape(value.shape)
            elif rv in self._transforms or (is_graph_prior(rv) and key == rv.name):
                value = self._new_matrix(rv, sparse)
            else:
                value = value + distance * self.rng.uniform(-1.0, 1.0, value.shape)
                if sparse and step_family(rv) is not None:
                    value = value * self.rng.integers(2, size=value.shape)
            point[key] = np.asarray(value, point[key].dtype)
        return point

    def _new_matrix(self, rv: Tensor, sparse: bool) -> Array:
        """Return a well conditioned matrix of about the start's size, as the point holds it."""
        start, transform = self.value(self._start, rv), self._model.rvs_to_transforms[rv]
        p = start.shape[-1]
        entries = np.tril(self.rng.uniform(-0.4, 0.4, start.shape), -1) / np.sqrt(p)
        if isinstance(transform, FreeEntries):
            entries *= transform.free
        elif sparse and transform is None:
            entries *= self.rng.integers(2, size=start.shape) * (start != 0)
        sizes = np.sqrt(np.abs(start.diagonal(0, -2, -1)))
        sizes = sizes * np.exp(self.rng.uniform(-0.5, 0.5, sizes.shape))
        matrix = (np.eye(p) + entries + entries.mT) * outer(sizes)
        return self._transforms[rv][1](matrix)[0] if rv in self._transforms else matrix


# Comparing what a claim predicts with the change in PyMC's logp.


# A claim must hold at this many points.
_TRIALS = 3
# The error that rounding may cause, relative to the total size of the factors' entries.
_TOLERANCES = {"float64": 1e-6, "float32": 1e-3}

# Takes a point and its distance from the start, and returns another point.
Change = Callable[[Point, float], Point]
# Takes those two points, and predicts the change in the log density.
Prediction = Callable[[Point, Point], float]


class Refuted(Exception):
    """PyMC's numbers contradict a claim."""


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
        """Run a matcher and the check of its claim. Only a refusal gets out."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Unsupported:
            pass
        except Redrawn:
            raise redrawn(name, dependent) from None
        except Refusal:
            raise
        except Exception as error:  # PyMC's logp is always there to fall back on
            self.refuted.append(f"{dependent.name} for {name} ({type(error).__name__}: {error})")

    def changing(self, rvs: Sequence[Tensor]) -> Change:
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

    def require_density(
        self, terms: Sequence[Tensor], change: Change, log_density: Callable[[Point], float]
    ) -> None:
        """As `require`, for a claim that this function is their log density but for a constant."""
        self.require(terms, change, lambda old, new: log_density(new) - log_density(old))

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
                    self.require([term], self.changing(rvs), lambda before, after: 0.0)
                except (Refuted, Redrawn):
                    strays.append(term)
        return strays

    def require_confined(self, rvs: Sequence[Tensor], known: Collection[Tensor]) -> None:
        if strays := self.strays(rvs, known):
            raise Refuted(f"{strays[0].name} depends on {', '.join(rv.name for rv in rvs)} too")


def precision_at(check: Check, prior: Tensor, point: Point) -> Array:
    matrix = check.points.value(point, prior)
    return matrix if prior.owner.op.kind == "precision" else np.linalg.inv(matrix)


def check_nonconjugate(check: Check, rvs: list[Tensor], nonconjugate: list[Tensor]) -> None:
    """Refuse terms that are not conjugate, if our evaluation of them differs from PyMC's."""
    if not nonconjugate:
        return
    density = Logp(check.model, rvs, nonconjugate)

    def predict(before: Point, after: Point) -> float:
        old, new = (
            density.evaluate([check.points.value(end, rv) for rv in rvs], density.given(before))
            for end in (before, after)
        )
        return new - old

    try:
        check.require(nonconjugate, check.changing(rvs), predict)
    except Refuted as error:
        raise Refusal(
            f"Cannot sample {rvs[0].name!r}, because the density of {density.names} is not what "
            f"PyMC computes: {error}. Write them in another way, or as a pm.Potential."
        ) from None
