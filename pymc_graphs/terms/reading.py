"""Reading a model into a `Plan`, once.

Each matcher proposes a reading from the graph's structure, and the `Check` tries to refute it. What
no matcher takes, what is refuted, and what makes a matcher fail all go to the rest.
"""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.symbolic import by_node, dependents, reached_through_bounds
from pymc_graphs.distributions.parameters import is_graph_prior
from pymc_graphs.distributions.partition import is_partition
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.distributions.varying import is_varying
from pymc_graphs.terms.check import readings
from pymc_graphs.terms.check.comparison import Check
from pymc_graphs.terms.graph_reading import GraphReader
from pymc_graphs.terms.hyperparameters import Hyperparameter, is_conjugate
from pymc_graphs.terms.matrix import leader
from pymc_graphs.terms.partitions import PartitionPlan
from pymc_graphs.terms.plan import Plan, RegressionPlan
from pymc_graphs.terms.refusals import Refusal, check_listed_once, check_not_stacked, refusal
from pymc_graphs.terms.regression.normal import normal_coefficients, require_small_designs
from pymc_graphs.terms.regression.tables import LinearTable, mixture_parameters, share_likelihoods
from pymc_graphs.terms.scalars import SlicedScalar
from pymc_graphs.terms.variables import family

# The last plan of each living model, with what the model then held.
_PLANS: WeakKeyDictionary[pm.Model, tuple[list[object], Plan]] = WeakKeyDictionary()


def read_plan(model: pm.Model) -> Plan:
    """Return the model's plan. It is read again only if its variables or its data have changed."""
    contents = _contents(model)
    if model not in _PLANS or _PLANS[model][0] != contents:
        _PLANS[model] = contents, _read(model)
    return _PLANS[model][1]


def _contents(model: pm.Model) -> list[object]:
    tensors = [*model.basic_RVs, *model.potentials]
    contents: list[object] = [*tensors, *model.rvs_to_transforms.values()]
    for initval in model.rvs_to_initial_values.values():
        contents.append(_fingerprint(initval) if isinstance(initval, np.ndarray) else initval)
    for tensor in ancestors([*tensors, *model.rvs_to_values.values()]):
        if isinstance(tensor, SharedVariable) and isinstance(tensor.type, pt.TensorType):
            contents.append(_fingerprint(tensor.get_value(borrow=True)))
    return contents


def _fingerprint(values: np.ndarray) -> tuple[tuple[int, ...], int]:
    return values.shape, zlib.crc32(values.tobytes())


def _read(model: pm.Model) -> Plan:
    check_listed_once(model)
    start = model.initial_point()
    check = Check(model, start)
    plan = Plan(start, [], [], [], [], {}, check.refuted, check.untested)
    for rv in model.free_RVs:
        with suppress(Refusal), check.attempt(rv.name, rv):
            if is_conjugate(model, rv):
                hyperparameter = Hyperparameter(model, rv)
                readings.check_hyperparameter(check, hyperparameter)
                plan.hyperparameters.append(hyperparameter)
            else:
                scalar = SlicedScalar(model, rv)
                readings.check_scalar(check, scalar)
                plan.scalars.append(scalar)
    together: dict[Tensor, list[Tensor]] = {}
    for rv in model.free_RVs:
        if is_graph_prior(rv) and not is_varying(rv):
            together.setdefault(leader(model, rv), []).append(rv)
    for first, priors in together.items():
        try:
            plan.graphs.append(GraphReader(model, check, plan.scalars).read(first))
        except ValueError as error:
            plan.refusals.update(dict.fromkeys(priors, str(error)))
    moved = {rv for graph in plan.graphs for rv in graph.variables}
    plan.scalars[:] = [scalar for scalar in plan.scalars if scalar.rv not in moved]
    coefficients = [rv for rv in model.free_RVs if family(rv) == "coefficients" and rv not in moved]
    for priors in share_likelihoods(model, coefficients):
        try:
            plan.regressions.append(_read_regression(model, priors, check))
        except ValueError as error:
            plan.refusals.update(dict.fromkeys(priors, str(error)))
    for priors in share_likelihoods(model, normal_coefficients(model, start, moved)):
        with suppress(Refusal), check.attempt(priors[0].name, priors[0]):
            require_small_designs(model, priors, start)
            regression = _read_regression(model, priors, check)
            for rv in priors:
                readings.check_normal_prior(check, rv, regression.parameters)
            if not regression.rest:
                plan.normal_regressions.append(regression)
    for rv in filter(is_partition, model.free_RVs):
        try:
            plan.partitions.append(_read_partition(model, rv, check))
        except ValueError as error:
            plan.refusals[rv] = str(error)
    return plan


def _read_partition(model: pm.Model, rv: Tensor, check: Check) -> PartitionPlan:
    partition = PartitionPlan(model, rv)
    if strays := check.strays([rv], partition.users):
        raise refusal(rv.name, strays[0].name, "hides that. Pass it the labels as a parameter")
    if partition.is_pairwise:
        partition.is_pairwise = False
        with check.attempt(rv.name, rv):
            readings.check_partition(check, partition)
            partition.is_pairwise = True
    if not partition.is_pairwise:
        readings.check_rest(check, [rv], partition.users)
    return partition


def _read_regression(model: pm.Model, rvs: list[Tensor], check: Check) -> RegressionPlan:
    name, users, rest, seals = rvs[0].name, [], [], {}
    for rv in rvs:
        if model.rvs_to_transforms[rv] is not None:
            raise Refusal(f"{rv.name!r} cannot have a transform. Leave it out.")
        for user in dependents(model, rv):
            if isinstance(user.owner.op, SealRV):
                seals[user] = rv.name
            else:
                users.append(user)
        rest += reached_through_bounds(model, rv, users)
    tables = []
    for twins in by_node(users):
        check_not_stacked(name, twins[0])
        if twins[0] not in rest:
            with check.attempt(name, twins[0]):
                table = LinearTable(model, twins[0], rvs, check.start)
                readings.check_table(check, rvs, twins, table)
                tables.append(table)
                continue
        rest += twins
    rest = list(dict.fromkeys(rest + check.strays(rvs, users + rest)))
    readings.check_rest(check, rvs, rest)
    return RegressionPlan(rvs, mixture_parameters(model, rvs), tables, rest, seals)


def regression_plans(model: pm.Model, rvs: Iterable[Tensor]) -> list[RegressionPlan]:
    """Return the plans of some coefficients. Those cut off from their group are read again."""
    plan, plans = read_plan(model), []
    known = {frozenset(part.priors): part for part in plan.regressions}
    for group in share_likelihoods(model, list(rvs)):
        if frozenset(group) in known:
            plans.append(known[frozenset(group)])
        else:
            plans.append(_read_regression(model, group, Check(model, plan.start)))
    return plans
