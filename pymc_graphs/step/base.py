"""The PyMC side of every step method: variables, statistics, state, chains and threads."""

import inspect
import logging
from abc import ABC, ABCMeta, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep

from pymc_graphs.analysis.plan import Block
from pymc_graphs.analysis.planning import prior_behind, priors_that_move, read_plan
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.analysis.variables import visible_model
from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor
from pymc_graphs.backend.private import (
    StepMethodState,
    assign_step_methods,
    dataclass_state,
    get_random_generator,
    get_value_vars_from_user_vars,
    instantiate_steppers,
)
from pymc_graphs.backend.resources import one_blas_thread
from pymc_graphs.backend.versions import ChainStep
from pymc_graphs.distributions.stepping import step_family
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import announcing_compilation
from pymc_graphs.tables.checks import check_count

# A child of PyMC's logger, so that its messages appear beside PyMC's.
log = logging.getLogger("pymc.graphs")
Stats = dict[str, float]
# What components do to a model once a step has been made for it.
MODEL_ADJUSTMENTS: list[Callable[[pm.Model], None]] = []
_COMPILING = "Compiling {}. This happens once, and can take a minute."


class Totals:
    """Running sums of arrays."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str, str], Array] = {}
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, variable: str, item: str, value: np.ndarray, times: int = 1) -> None:
        key = variable, item
        if times > 1:
            value = times * value
        if key in self._sums:
            self._sums[key] += value
        else:
            self._sums[key] = value.astype(float)
        self._counts[key] += times

    def means(self) -> dict[tuple[str, str], Array]:
        return {key: total / self._counts[key] for key, total in self._sums.items()}


class Updater(ABC):
    """Updates some variables that belong together."""

    name: str
    # The random variables that it moves, and the types of its sampler statistics by name.
    variables: list[Tensor]
    stats: dict[str, type]
    # A line for the log.
    description = ""
    # What it remembers from one draw to the next, beyond the point.
    state: Any = None
    # Where `pymc_graphs.sample` asks for them: sums over sweeps, by their name in the trace.
    totals: Totals | None = None

    def start_chain(self) -> None:  # noqa: B027
        """Forget the previous chain, and read ``pm.Data`` again."""

    @abstractmethod
    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        """Replace entries of ``point``, never writing into its arrays, and return the stats."""


@dataclass_state
class GraphStepState(StepMethodState):
    tune: bool
    states: list[Any]


class _HandsOn(ABCMeta):
    """Joins a new step to PyMC's own for any latent variables that it won but cannot draw.

    PyMC assigns a variable before anyone can see what else depends on it. This is not done in
    ``__new__``, which also runs when a step is unpickled.
    """

    @property
    def __signature__(cls) -> inspect.Signature:
        """Show ``help`` the step's own parameters, and not those of the call below."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return inspect.Signature(list(signature.parameters.values())[1:])

    # Editors would show this signature too, if they could see it.
    if not TYPE_CHECKING:

        def __call__(cls, *args: Any, **kwargs: Any) -> BlockedStep | CompoundStep:
            # PyMC would make a step for each variable. Ours take their graphs in turn in any case,
            # and the variables of one graph cannot be parted.
            kwargs.pop("blocked", None)
            step = super().__call__(*args, **kwargs)
            steps = step.__dict__.pop("others")
            if step.vars:
                steps.insert(0, step)
            return CompoundStep(steps) if len(steps) > 1 else steps[0]


class GraphStep(ChainStep, metaclass=_HandsOn):
    """Runs one `Updater` for each graph among its variables."""

    _state_class = GraphStepState
    # The `family` of the priors that it samples.
    _family: ClassVar[str]

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        sweeps: int = 1,
        *,
        model: pm.Model = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: CompileOptions = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if vars is None:
            rvs = [rv for rv in model.free_RVs if self._priors(rv, model)]
        else:
            rvs = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(vars, model)]
        # PyMC passes the initial point only to steps that it chose, after the user's own.
        chosen = initial_point is not None
        owners = {rv: self._priors(rv, None) or self._priors(rv, model) for rv in rvs}
        strangers = [rv.name for rv in rvs if not owners[rv]]
        if strangers or not rvs:
            raise ValueError(
                f"{type(self).__name__} cannot sample {strangers or 'any variable of this model'}. "
                "Leave out the step argument, and pm.sample picks a method for each variable."
            )
        self._offered = rvs if chosen else model.free_RVs
        self.sweeps = check_count("sweeps", sweeps)
        self.rng = get_random_generator(rng)
        with one_blas_thread():
            point = read_plan(model).start if initial_point is None else initial_point
            # Latent rows come to us even where another step has their matrix.
            priors = [
                prior
                for prior in dict.fromkeys(prior for rv in rvs for prior in owners[rv])
                if prior in self._offered or prior in map(prior_behind, rvs)
            ]
            self.updaters = self._make_updaters(model, priors, point, compile_kwargs)
        moved = [rv for updater in self.updaters for rv in updater.variables]
        # Other steps may move some of these variables too.
        moved = [
            rv
            for rv in moved
            if rv in self._offered or step_family(prior_behind(rv)) == self._family
        ]
        if taken := [rv.name for rv in moved if rv not in self._offered]:
            raise ValueError(
                f"{taken} must be sampled by {type(self).__name__}, together with "
                f"{[rv.name for rv in rvs]}. Remove them from the other step method."
            )
        self.vars = [model.rvs_to_values[rv] for rv in moved]
        self._dtypes = {value.name: value.dtype for value in self.vars}
        # A trial draw raises any error before sampling, and compiles before the chains fork.
        self.tune = True
        with announcing_compilation(lambda: log.info(_COMPILING.format(type(self).__name__))):
            self._update(np.random.default_rng(0), point, 1)
        self._start_chain()
        types = {name: kind for u in self.updaters for name, kind in u.stats.items()}
        self.stats_dtypes_shapes: dict[str, Any] = {k: (kind, []) for k, kind in types.items()}
        self.stats_dtypes = [types]
        left = [rv for rv in self._offered if rv not in moved]
        if not chosen:
            left = [rv for rv in left if set(self._priors(rv, visible_model(rv))) & set(moved)]
        self.others = _pymc_steps(model, left, point, compile_kwargs) if left else []
        for adjust in MODEL_ADJUSTMENTS:
            adjust(model)
        for updater in self.updaters:
            if updater.description:
                log.info(updater.description)

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        """Tell PyMC which variables this step is meant for."""
        suits = cls._priors(var, visible_model(var))
        return Competence.IDEAL if suits else Competence.INCOMPATIBLE

    @classmethod
    def _priors(cls, rv: Tensor, model: pm.Model | None) -> list[Tensor]:
        """Return the priors of this step's kind that ``rv`` is, or is a latent part of."""
        return priors_that_move(rv, model, cls._family)

    @abstractmethod
    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]: ...

    @property
    def states(self) -> list[Any]:
        return [updater.state for updater in self.updaters]

    @states.setter
    def states(self, states: list[Any]) -> None:
        for updater, state in zip(self.updaters, states, strict=True):
            updater.state = state

    def _start_chain(self) -> None:
        self.tune = True
        with one_blas_thread():
            for updater in self.updaters:
                updater.start_chain()

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        """Return the next point and its sampler statistics."""
        point, stats = self._update(self.rng, point, self.sweeps)
        return point, [stats]

    def _update(self, rng: np.random.Generator, point: Point, sweeps: int) -> tuple[Point, Stats]:
        point, stats = dict(point), Stats()
        with one_blas_thread():
            for updater in self.updaters:
                try:
                    stats |= updater.update(rng, point, sweeps, self.tune)
                except np.linalg.LinAlgError as error:
                    raise FloatingPointError(
                        f"{updater.name!r} became singular to machine precision. Standardise the "
                        "data or give the prior its scale, and drop columns that others determine."
                    ) from error
                except Unsupported as reason:
                    raise ValueError(
                        f"Cannot sample {updater.name!r} from this point, where a variable that "
                        f"depends on it {reason}. Keep its scales away from 0, in their priors "
                        "and in initvals."
                    ) from None
        # The kernels work in double precision, whatever the model's floatX.
        for key, dtype in self._dtypes.items():
            point[key] = np.asarray(point[key], dtype)
        return point, stats


def _pymc_steps(
    model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
) -> list[BlockedStep]:
    """Return the steps that PyMC would give these variables if ours did not exist."""
    methods = [method for method in STEP_METHODS if not issubclass(method, GraphStep)]
    wanted = {model.rvs_to_values[rv] for rv in rvs}
    chosen = {
        method: [value for value in values if value in wanted]
        for method, values in assign_step_methods(model, None, methods=methods)[1].items()
    }
    steps = instantiate_steppers(
        model, [], chosen, initial_point=point, compile_kwargs=compile_kwargs
    )
    return steps if isinstance(steps, list) else [steps]


class BlockStep(GraphStep):
    """Draws the plan's blocks of one kind, for `pymc_graphs.sample`.

    PyMC cannot pick such a step, since only the whole model shows which variables it suits.
    """

    _family = "block"
    serves: ClassVar[type[Block]]
    # Whether it leaves its variables to NUTS if the user gives options for that.
    yields_to_nuts: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        BLOCK_STEPS.append(cls)

    @classmethod
    def _priors(cls, rv: Tensor, model: pm.Model | None) -> list[Tensor]:
        return [rv]

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        blocks = (b for b in read_plan(model).blocks_of(self.serves) if b.variables[0] in rvs)
        return [self._updater(model, block, point, compile_kwargs) for block in blocks]

    @abstractmethod
    def _updater(
        self, model: pm.Model, block: Any, point: Point, compile_kwargs: CompileOptions
    ) -> Updater: ...


BLOCK_STEPS: list[type[BlockStep]] = []
