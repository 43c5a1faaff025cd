"""All that is settled before the first draw: options, steps, starts and what to store."""

import difflib
import inspect
import multiprocessing
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.compile.mode import get_mode
from rich.theme import Theme

from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor, TensorLike
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.private import (
    PopulationArrayStepShared,
    assign_step_methods,
    flatten_steps,
    get_default_varnames,
    instantiate_steppers,
    make_initial_point_fns_per_chain,
    replace_rvs_by_values,
)
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.matrix import PositiveDefinite
from pymc_graphs.distributions.parameters import is_individual_matrix
from pymc_graphs.sampling.chains import Recorder
from pymc_graphs.step.base import BLOCK_STEPS, BlockStep, GraphStep
from pymc_graphs.tables.checks import check_choice
from pymc_graphs.tables.labels import align_to_dims, model_dims, without_weights

# The groups that ``idata_kwargs`` can ask for.
DENSITIES = ("log_likelihood", "log_prior")
Starts = Mapping[str | Tensor, TensorLike]
# The values that ask for what `sample` does anyway. Any other is refused, or has no effect.
_SUPPORTED: dict[str, list[object]] = {
    "trace": [None],
    "nuts_sampler": [None, "pymc"],
    "return_inferencedata": [None, True],
}
_FOR_NUTS = "as in pm.sample, it serves only models that NUTS samples alone"
_INERT: dict[str, tuple[list[object], str]] = {
    "init": (["auto"], _FOR_NUTS),
    "n_init": ([200_000], _FOR_NUTS),
    "jitter_max_retries": ([10], _FOR_NUTS),
    "blas_cores": (["auto", None, 1], "each chain has one thread, so that a seed fixes its draws"),
}
_BARS = [f"{layout}{stats}" for layout in ("combined", "split") for stats in ("", "+stats")]
_BARS += ["stats+combined", "stats+split"]


@dataclass(frozen=True)
class Options:
    random_seed: Seed
    initvals: Starts | Sequence[Starts | None] | None
    # What to show.
    quiet: bool
    progressbar: bool | str
    progressbar_theme: Theme | None
    # What to keep.
    keeps_tuning: bool
    keep_warning_stat: bool
    include_transformed: bool
    # The variables of the groups "log_likelihood" and "log_prior", where wanted; None for all.
    densities: dict[str, Sequence[str] | None]
    # The other ``idata_kwargs``.
    labels: dict[str, Any]
    # How to run. Without ``forks``, processes start afresh.
    forks: bool
    compile_kwargs: CompileOptions
    step_kwargs: dict[str, dict[str, Any]]


def read_options(given: Mapping[str, Any], known: Sequence[str]) -> Options:
    """Check the keywords of ``pm.sample``. The caller has taken those that are ``known``."""
    _check_names(given, known)
    for name, values in _SUPPORTED.items():
        if given.get(name) not in values:
            raise ValueError(f"{name} is not supported here. Use pm.sample.")
    for name, (values, reason) in _INERT.items():
        if name in given and given[name] not in values:
            warnings.warn(f"{name} has no effect: {reason}. Leave it out.", stacklevel=3)
    quiet, progressbar = bool(given.get("quiet")), given.get("progressbar", True)
    if isinstance(progressbar, str):
        check_choice("progressbar", progressbar, _BARS)
    theme, idata_kwargs = given.get("progressbar_theme"), dict(given.get("idata_kwargs") or {})
    keeps_tuning = idata_kwargs.pop("save_warmup", not given.get("discard_tuned_samples", True))
    asked = {name: idata_kwargs.pop(name, False) for name in DENSITIES}
    compile_kwargs = _compile_kwargs(given.get("backend"), given.get("compile_kwargs"))
    include_transformed = bool(idata_kwargs.pop("include_transformed", False))
    return Options(
        random_seed=given.get("random_seed"),
        initvals=given.get("initvals"),
        quiet=quiet,
        progressbar=False if quiet else progressbar,
        progressbar_theme=theme if isinstance(theme, Theme) else None,
        keeps_tuning=bool(keeps_tuning),
        keep_warning_stat=bool(given.get("keep_warning_stat")),
        include_transformed=include_transformed,
        densities={
            name: None if names is True else names for name, names in asked.items() if names
        },
        labels=idata_kwargs,
        forks=_forks(given.get("mp_ctx"), compile_kwargs),
        compile_kwargs=compile_kwargs,
        step_kwargs=_step_kwargs(given),
    )


def _check_names(given: Mapping[str, Any], known: Sequence[str]) -> None:
    names = {*inspect.signature(pm.sample).parameters, *known, "target_accept"} - {"kwargs"}
    names.update(method.name for method in STEP_METHODS)
    for name in given:
        if name not in names:
            nearest = difflib.get_close_matches(name, sorted(names), 1)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else "See help(pg.sample)."
            raise TypeError(f"There is no argument {name!r}. {hint}")


def _step_kwargs(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    options = {method.name: given[method.name] for method in STEP_METHODS if method.name in given}
    nuts = dict(given.get("nuts_sampler_kwargs") or {})
    if "target_accept" in given:
        nuts["target_accept"] = given["target_accept"]
    if nuts:
        options["nuts"] = options.get("nuts", {}) | nuts
    return options


def _compile_kwargs(backend: str | None, compile_kwargs: CompileOptions) -> CompileOptions:
    if backend is None:
        return compile_kwargs
    if "mode" in (compile_kwargs or {}):
        raise ValueError("Pass either backend or the mode of compile_kwargs, and not both.")
    # As in PyMC, "c" means the C backend under its virtual machine.
    return (compile_kwargs or {}) | {"mode": get_mode("cvm" if backend == "c" else backend)}


def _forks(context: Any, compile_kwargs: CompileOptions) -> bool:
    """Fork where Python does, unless the user asks otherwise. JAX does not survive a fork."""
    if context is None:
        method = multiprocessing.get_start_method(allow_none=True)
        method = method or multiprocessing.get_all_start_methods()[0]
    elif isinstance(context, str):
        check_choice("mp_ctx", context, multiprocessing.get_all_start_methods())
        method = context
    else:
        method = context.get_start_method()
    linker = get_mode((compile_kwargs or {}).get("mode")).linker
    return method == "fork" and type(linker).__name__ != "JAXLinker"


# Choosing a step for each variable.


Steps: TypeAlias = BlockedStep | CompoundStep | Sequence[BlockedStep | CompoundStep]


def make_steps(
    model: pm.Model, step: Steps | None, point: Point, options: Options
) -> list[BlockedStep]:
    """Assign steps as PyMC would, but ours for hyperparameters and normal slopes first."""
    if step is None:
        step = []
    given = list(step) if isinstance(step, Sequence) else [step]
    taken = {value for method in given for value in method.vars}
    plan = read_plan(model)
    common: dict[str, Any] = {"initial_point": point, "compile_kwargs": options.compile_kwargs}
    for kind in sorted(BLOCK_STEPS, key=lambda kind: kind.name):
        if kind.yields_to_nuts and "nuts" in options.step_kwargs:
            continue
        # The user's steps must leave a block whole.
        sets = (block.variables for block in plan.blocks_of(kind.serves))
        free = (rvs for rvs in sets if taken.isdisjoint(model.rvs_to_values[rv] for rv in rvs))
        if wanted := [rv for rvs in free for rv in rvs]:
            given.append(kind(wanted, 1, model=model, **common))
    if (chosen := _all_ours(model, given)) is None:
        given, chosen = assign_step_methods(model, given, methods=STEP_METHODS)
    steps = instantiate_steppers(model, given, chosen, step_kwargs=options.step_kwargs, **common)
    steps = steps if isinstance(steps, list) else [steps]
    flat = [method for part in steps for method in flatten_steps(part)]
    for method in flat:
        if isinstance(method, PopulationArrayStepShared):
            raise ValueError(
                f"{type(method).__name__} ties the chains together, which is not supported here. "
                "Use pm.Metropolis."
            )
    # Hyperparameters go last, so that they first see the matrix at its dispersed start.
    return sorted(flat, key=lambda method: isinstance(method, BlockStep))


def _all_ours(model: pm.Model, given: list[BlockedStep]) -> dict[type, list[Tensor]] | None:
    """Assign the other variables if our steps suit them all, which spares PyMC a gradient."""
    taken, chosen = {value for method in given for value in method.vars}, defaultdict(list)
    ours = [method for method in STEP_METHODS if issubclass(method, GraphStep)]
    for value in (value for value in model.value_vars if value not in taken):
        rv = model.values_to_rvs[value]
        if (method := next((kind for kind in ours if kind.competence(rv, False)), None)) is None:
            return None
        chosen[method].append(value)
    return chosen


# Which variables a run stores, and where its chains start.


def stored_names(model: pm.Model, var_names: Sequence[str] | None, options: Options) -> list[str]:
    """Return the variables that are asked for, those that describe them, and all that is needed."""
    known = get_default_varnames([variable.name for variable in model.unobserved_RVs], False)
    wanted = set(known if var_names is None else var_names)
    if unknown := sorted(wanted - {variable.name for variable in model.unobserved_RVs}):
        raise ValueError(f"var_names holds {unknown}, which the model does not sample or compute.")
    for group, names in options.densities.items():
        rvs = model.observed_RVs if group == "log_likelihood" else model.free_RVs
        if unknown := sorted(set(names or ()) - {rv.name for rv in rvs}):
            raise ValueError(
                f"idata_kwargs asks for the {group} of {unknown}. Choose among {rvs}, or pass True."
            )
    if options.densities:
        wanted.update(rv.name for rv in model.free_RVs)
        if not wanted <= set(known):
            raise ValueError(
                f"idata_kwargs asks for {' and '.join(options.densities)}, but a GaussianCopula "
                "has no pointwise likelihood. Leave that out."
            )
    records = tuple(trace_format.entry(name, "") for name in wanted)
    names = [name for name in known if name in wanted or name.startswith(records)]
    if options.include_transformed:
        values = (model.rvs_to_values[rv].name for rv in model.free_RVs if rv.name in names)
        names += [name for name in values if name not in names]
    return names


def make_recorder(
    model: pm.Model, names: list[str], options: Options, keeps_points: bool
) -> Recorder:
    named = model.named_vars | {v.name: v for v in model.value_vars if v.name not in model}
    # PyTensor is slow to compile and to run the transform of a large stack, so NumPy undoes that.
    stacks = {
        rv: rv.type(rv.name)
        for rv in filter(is_individual_matrix, model.free_RVs)
        if isinstance(model.rvs_to_transforms[rv], PositiveDefinite)
    }
    outputs = replace_rvs_by_values(
        [named[name] for name in names],
        rvs_to_values=model.rvs_to_values | stacks,
        rvs_to_transforms=model.rvs_to_transforms | dict.fromkeys(stacks),
    )
    inputs = [*model.value_vars, *stacks.values()]
    function = Interpreter(inputs, outputs).for_repeated_use(options.compile_kwargs, 100)
    readers = Inputs(model, {rv.name: rv for rv in stacks}) if stacks else None
    return Recorder(names, inputs, readers, function, options.keeps_tuning, keeps_points)


def starting_points(model: pm.Model, initvals: Any, seeds: Sequence[int]) -> list[Point]:
    initial = [value for value in model.rvs_to_initial_values.values() if value is not None]
    if initvals is None and all(isinstance(value, np.ndarray) for value in initial):
        start = read_plan(model).start
        return [{name: value.copy() for name, value in start.items()} for _ in seeds]
    overrides = None if initvals is None else _aligned(model, initvals)
    functions = make_initial_point_fns_per_chain(
        model=model, overrides=overrides, jitter_rvs=set(), chains=len(seeds)
    )
    return [function(seed) for function, seed in zip(functions, seeds, strict=True)]


def _aligned(model: pm.Model, starts: Any) -> Any:
    """Put labelled initial values in the order of their variables' dims."""
    if not isinstance(starts, dict):
        return [None if start is None else _aligned(model, start) for start in starts]
    aligned = dict(starts)
    for key, value in starts.items():
        name = getattr(key, "name", key)
        dims = model.named_vars_to_dims.get(name) or [None] * getattr(value, "ndim", 0)
        value = without_weights(value)
        aligned[key] = align_to_dims(f"the initval of {name!r}", value, model_dims(model, dims))
    return aligned
