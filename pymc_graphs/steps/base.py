"""The PyMC side of every step method: variables, statistics, chains and threads."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_graphs._checks import check_count
from pymc_graphs._compat import ChainStep
from pymc_graphs._jobs import one_blas_thread
from pymc_graphs._symbolic import Tensor
from pymc_graphs.kernels.jit import Array, Mask
from pymc_graphs.steps.inputs import Point
from pymc_graphs.steps.likelihood import prior_behind

Stats = dict[str, float]


class Totals:
    """Running sums of arrays."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str, str], Array] = {}
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, variable: str, item: str, value: np.ndarray) -> None:
        key = variable, item
        if key in self._sums:
            self._sums[key] += value
        else:
            self._sums[key] = value.astype(float)
        self._counts[key] += 1

    def means(self) -> dict[tuple[str, str], Array]:
        return {key: total / self._counts[key] for key, total in self._sums.items()}


class Updater(ABC):
    """Updates the variables that belong to one graph."""

    name: str
    # The random variables that it moves.
    variables: list[Tensor]
    # The types of its sampler statistics, by name.
    stats: dict[str, type]
    _edges: Mask | None = None
    # Where `pymc_graphs.sample` asks for them: sums over sweeps, by their name in the trace.
    totals: Totals | None = None

    def start_chain(self) -> None:
        self._edges = None

    @abstractmethod
    def update(self, rng: np.random.Generator, point: Point, sweeps: int) -> Stats:
        """Replace entries of ``point``, never writing into its arrays, and return the stats."""

    def _edge_stats(self, edges: Mask) -> Stats:
        flips = 0 if self._edges is None else np.count_nonzero(edges != self._edges)
        self._edges = edges.copy()
        counts = int(np.count_nonzero(edges)) // 2, int(flips) // 2
        return dict(zip(edge_stat_types(self.name), counts, strict=True))


def edge_stat_types(name: str) -> dict[str, type]:
    return {f"{name}_n_edges": np.int64, f"{name}_n_flips": np.int64}


class GraphStep(ChainStep):
    """Runs one `Updater` for each graph among its variables."""

    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Tensor] | None,
        sweeps: int,
        *,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if vars is None:
            rvs = [rv for rv in model.free_RVs if self.competence(rv, True)]
        else:
            rvs = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(vars, model)]
        strangers = [rv.name for rv in rvs if not self.competence(rv, True)]
        if strangers or not rvs:
            raise ValueError(
                f"{type(self).__name__} cannot sample {strangers or 'any variable of this model'}. "
                "Leave out the step argument, and pm.sample picks a method for each variable."
            )
        self.sweeps = check_count("sweeps", sweeps)
        self.rng = get_random_generator(rng)
        point = model.initial_point() if initial_point is None else initial_point
        with one_blas_thread():
            priors = list(dict.fromkeys(map(prior_behind, rvs)))
            self.updaters = self._make_updaters(model, priors, point, compile_kwargs)
        moved = [rv for updater in self.updaters for rv in updater.variables]
        # PyMC passes the initial point only to steps that it chose, after the user's own.
        taken = [rv.name for rv in moved if rv not in rvs]
        if taken and initial_point is not None:
            raise ValueError(
                f"{taken} must be sampled by {type(self).__name__}, together with "
                f"{[rv.name for rv in rvs]}. Remove them from the other step method."
            )
        self.vars = [model.rvs_to_values[rv] for rv in moved]
        self._dtypes = {value.name: value.dtype for value in self.vars}
        # A trial draw raises any error before sampling, and compiles before the chains fork.
        self._update(np.random.default_rng(0), point, 1)
        self._start_chain()
        types = {name: kind for u in self.updaters for name, kind in u.stats.items()}
        self.stats_dtypes_shapes: dict[str, Any] = {k: (kind, []) for k, kind in types.items()}
        self.stats_dtypes = [types]

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        """Tell PyMC which variables this step is meant for."""
        suits = cls._suits(getattr(prior_behind(var).owner, "op", None))
        return Competence.IDEAL if suits else Competence.INCOMPATIBLE

    @classmethod
    @abstractmethod
    def _suits(cls, op: Any) -> bool: ...

    @abstractmethod
    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]: ...

    def _start_chain(self) -> None:
        with one_blas_thread():
            for updater in self.updaters:
                updater.start_chain()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the next point and its sampler statistics."""
        point, stats = self._update(self.rng, point, self.sweeps)
        return point, [stats]

    def _update(
        self, rng: np.random.Generator, point: Point, sweeps: int
    ) -> tuple[Point, dict[str, Any]]:
        point, stats = dict(point), Stats()
        with one_blas_thread():
            for updater in self.updaters:
                try:
                    stats |= updater.update(rng, point, sweeps)
                except np.linalg.LinAlgError as error:
                    raise FloatingPointError(
                        f"{updater.name!r} became singular to machine precision. Standardise the "
                        "data or give the prior its scale, and drop columns that others determine."
                    ) from error
        # The kernels work in double precision, whatever the model's floatX.
        for key, dtype in self._dtypes.items():
            point[key] = np.asarray(point[key], dtype)
        return point, stats
