"""Choosing a step for each variable."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import (
    PopulationArrayStepShared,
    assign_step_methods,
    flatten_steps,
    instantiate_steppers,
)
from pymc_graphs.sampling.options import Options
from pymc_graphs.steps.base import GraphStep
from pymc_graphs.steps.coefficients.step import NormalGibbs
from pymc_graphs.steps.hyperparameters import ConjugateGibbs, HyperparameterStep
from pymc_graphs.steps.scalars import ScalarSlice
from pymc_graphs.terms.reading import read_plan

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
    # The sets of variables that each step would take. The user's steps must leave a set whole.
    offers: dict[type[HyperparameterStep], list[list[Tensor]]] = {
        ConjugateGibbs: [[hyper.rv] for hyper in plan.hyperparameters]
    }
    if "nuts" not in options.step_kwargs:  # or else the user expects NUTS to move these
        offers[ScalarSlice] = [[scalar.rv] for scalar in plan.scalars]
        offers[NormalGibbs] = [regression.priors for regression in plan.normal_regressions]
    common: dict[str, Any] = {"initial_point": point, "compile_kwargs": options.compile_kwargs}
    for kind, sets in offers.items():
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
    return sorted(flat, key=lambda method: isinstance(method, HyperparameterStep))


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
