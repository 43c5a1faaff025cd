"""Reading a model into a `Plan`, once.

Each matcher proposes a reading from the graph's structure, and the `Check` tries to refute it. What
no matcher takes, what is refuted, and what makes a matcher fail all go to the rest.
"""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import by_node, dependents, reached_through_bounds
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraphRV
from pymc_graphs.distributions.labels import is_graph_prior
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.terms.check import readings
from pymc_graphs.terms.check.comparison import Check
from pymc_graphs.terms.conjugate.sorting import read_terms
from pymc_graphs.terms.conjugate.term import Term
from pymc_graphs.terms.hyperparameters import Hyperparameter, is_conjugate
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.layers.effects import Effects
from pymc_graphs.terms.layers.finding import read_layer
from pymc_graphs.terms.layers.layer import Layer
from pymc_graphs.terms.layers.spellings import read_spellings
from pymc_graphs.terms.matrix import MatrixVariable, leader, matrices_on
from pymc_graphs.terms.partners import find_partners
from pymc_graphs.terms.plan import GraphPlan, MatrixPlan, Plan, RegressionPlan
from pymc_graphs.terms.refusals import Refusal, check_listed_once, check_not_stacked
from pymc_graphs.terms.regression.tables import LinearTable, share_likelihoods
from pymc_graphs.terms.scalars import SlicedScalar
from pymc_graphs.terms.shared_scales import find_shared_scales
from pymc_graphs.terms.starts import Start
from pymc_graphs.terms.variables import family, is_movable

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
    together: dict[Tensor, list[Tensor]] = {}
    for rv in filter(is_graph_prior, model.free_RVs):
        together.setdefault(leader(model, rv), []).append(rv)
    for first, priors in together.items():
        try:
            plan.graphs.append(_read_graph(model, first, start, check))
        except ValueError as error:
            plan.refusals.update(dict.fromkeys(priors, str(error)))
    coefficients = [rv for rv in model.free_RVs if family(rv) == "coefficients"]
    for priors in share_likelihoods(model, coefficients):
        try:
            plan.regressions.append(_read_regression(model, priors, check))
        except ValueError as error:
            plan.refusals.update(dict.fromkeys(priors, str(error)))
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
    return plan


def _read_graph(model: pm.Model, first: Tensor, start: Point, check: Check) -> GraphPlan:
    if isinstance(first.owner.op, BernoulliGraphRV):
        graph, rvs = MatrixVariable(model, first, start), matrices_on(model, first)
    else:
        graph, rvs = None, [first]
    variables = [MatrixVariable(model, rv, start) for rv in rvs]
    if graph is None and "graph" in variables[0].parameters.random:
        raise Refusal(f"The graph of {first.name!r} must be fixed or a BernoulliGraph.")
    sortings = [_sort_dependents(model, rv, start, check) for rv in rvs]
    # Matrices on one graph move together, so a term must be conjugate for all that it uses.
    rest = list(dict.fromkeys(other for _, others in sortings for other in others))
    readings.check_rest(check, rvs, rest)
    matrices = []
    for variable, (terms, others) in zip(variables, sortings, strict=True):
        others += [term.rv for term in terms if term.rv in rest]
        terms = [term for term in terms if term.rv not in rest]
        layers = _read_layers(model, variable.rv, start, check)
        matrix = MatrixPlan(variable, terms, others, layers, [])
        with check.attempt(variable.name, variable.rv):
            scales = list(find_shared_scales(model, variable.rv, matrix.terms, start))
            for shared in scales:
                check.require_confined([shared.rv, variable.rv], shared.terms)
            matrix = replace(matrix, shared_scales=scales)
        with check.attempt(variable.name, variable.rv):
            if (partners := find_partners(model, variable.rv, matrix.rest, start)) is not None:
                check.require_confined([*partners.rvs, variable.rv], partners.terms)
                matrix = replace(matrix, partners=partners)
        matrices.append(matrix)
    users = {user for rv in rvs for user in dependents(model, rv)}
    latents = [rv for rv in model.free_RVs if rv in users and is_movable(rv) and not family(rv)]
    starts = [Start(model, rv, start, check.factors.graphs_with(rv)) for rv in latents]
    plan = GraphPlan(graph, matrices, starts)
    if any(isinstance(user.owner.op, SealRV) and user not in plan.variables for user in users):
        # A copula has no density, so as a part of the rest it would be ignored.
        raise Refusal(
            f"Cannot sample {first.name!r}, because its GaussianCopula does not take it in a form "
            "that is recognised. Pass the precision matrix as it is, and use it nowhere else."
        )
    return plan


def _sort_dependents(
    model: pm.Model, prior: Tensor, start: Point, check: Check
) -> tuple[list[Term], list[Tensor]]:
    """Return the conjugate terms of a matrix, and the rest."""
    users = [user for user in dependents(model, prior) if not isinstance(user.owner.op, SealRV)]
    rest = reached_through_bounds(model, prior, users)
    terms: list[Term] = []
    for twins in by_node(users):
        check_not_stacked(prior.name, twins[0])
        if twins[0] not in rest:
            with check.attempt(prior.name, twins[0]):
                matched = read_terms(model, prior, twins[0], start)
                readings.check_terms(check, prior, twins, matched)
                terms += matched
                continue
        rest += twins
    return terms, list(dict.fromkeys(rest + check.strays([prior], users + rest)))


def _read_layers(
    model: pm.Model, prior: Tensor, start: Point, check: Check
) -> list[Layer | Effects]:
    spellings, layers = [], []
    with check.attempt(prior.name, prior):
        spellings = list(read_spellings(model, prior))
    for rows in spellings:
        with check.attempt(prior.name, rows.variable):
            layer = read_layer(model, prior, rows, start)
            readings.check_latent_rows(check, prior, layer)
            layers.append(layer)
    return layers


def _read_regression(model: pm.Model, rvs: list[Tensor], check: Check) -> RegressionPlan:
    name, users, rest, seals, parameters = rvs[0].name, [], [], {}, {}
    for rv in rvs:
        if model.rvs_to_transforms[rv] is not None:
            raise Refusal(f"{rv.name!r} cannot have a transform. Leave it out.")
        for user in dependents(model, rv):
            if isinstance(user.owner.op, SealRV):
                seals[user] = rv.name
            else:
                users.append(user)
        rest += reached_through_bounds(model, rv, users)
        op = rv.owner.op
        for key, tensor in zip(op.parameters, op.dist_params(rv.owner), strict=True):
            parameters[f"{key} of {rv.name}"] = tensor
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
    return RegressionPlan(rvs, Inputs(model, parameters), tables, rest, seals)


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
