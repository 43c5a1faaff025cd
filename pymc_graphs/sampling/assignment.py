"""Choosing a step for each variable."""

from collections import defaultdict
from typing import Any

from pymc.step_methods import STEP_METHODS

from pymc_graphs.backend.private import assign_step_methods, instantiate_steppers
from pymc_graphs.steps.base import GraphStep
from pymc_graphs.steps.hyperparameters.conjugacy import is_conjugate
from pymc_graphs.steps.hyperparameters.step import ConjugateGibbs


def make_steps(model: Any, step: Any, point: Any, kwargs: dict[str, Any]) -> list[Any]:
    """Assign steps as PyMC would, but conjugate ones first. Pops their options from kwargs."""
    given = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
    taken = {value for method in given for value in method.vars}
    free = (rv for rv in model.free_RVs if model.rvs_to_values[rv] not in taken)
    common = {"initial_point": point, "compile_kwargs": kwargs.get("compile_kwargs")}
    if conjugate := [rv for rv in free if is_conjugate(model, rv)]:
        given.append(ConjugateGibbs(conjugate, 1, model=model, **common))
    options = {
        method.name: kwargs.pop(method.name) for method in STEP_METHODS if method.name in kwargs
    }
    if "target_accept" in kwargs:
        options["nuts"] = options.get("nuts", {}) | {"target_accept": kwargs.pop("target_accept")}
    if (chosen := _all_ours(model, given)) is None:
        given, chosen = assign_step_methods(model, given, methods=STEP_METHODS)
    steps = instantiate_steppers(model, given, chosen, step_kwargs=options, **common)
    steps = steps if isinstance(steps, list) else [steps]
    # Hyperparameters go last, so that they first see the matrix at its dispersed start.
    return sorted(steps, key=lambda method: isinstance(method, ConjugateGibbs))


def _all_ours(model: Any, given: list[Any]) -> dict[Any, list[Any]] | None:
    """Assign the other variables if our steps suit them all. PyMC would first build the logp."""
    taken, chosen = {value for method in given for value in method.vars}, defaultdict(list)
    ours = [method for method in STEP_METHODS if issubclass(method, GraphStep)]
    for value in (value for value in model.value_vars if value not in taken):
        rv = model.values_to_rvs[value]
        if (method := next((own for own in ours if own.competence(rv, False)), None)) is None:
            return None
        chosen[method].append(value)
    return chosen
