"""Which variables a run stores, and where its chains start."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Point
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.private import (
    get_default_varnames,
    make_initial_point_fns_per_chain,
    replace_rvs_by_values,
)
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.transforms import PositiveDefinite
from pymc_graphs.distributions.varying import is_varying
from pymc_graphs.sampling.chains import Recorder
from pymc_graphs.sampling.options import Options
from pymc_graphs.tables.labels import align_to_dims, model_dims, without_weights
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.reading import read_plan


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
        for rv in filter(is_varying, model.free_RVs)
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
