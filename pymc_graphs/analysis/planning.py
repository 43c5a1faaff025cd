"""Making a model's `Plan`, once.

Each matcher makes a claim from the graph's structure, and the `Check` tries to refute it. What no
matcher takes, what is refuted, and what makes a matcher fail are all left to PyMC's own logp, as
terms that are not conjugate.
"""

import zlib
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_graphs.analysis.check import Check, check_nonconjugate
from pymc_graphs.analysis.forms import FormReader
from pymc_graphs.analysis.plan import (
    BLOCKS,
    COMPONENTS,
    GraphPlan,
    Kind,
    MatrixPlan,
    Parts,
    Plan,
    Term,
    kinds_of_term,
)
from pymc_graphs.analysis.refusals import (
    Refusal,
    Unsupported,
    check_listed_once,
    check_not_stacked,
    refusal,
)
from pymc_graphs.analysis.variables import (
    MatrixVariable,
    Start,
    leader,
    matrices_on,
    ordinary_dependents,
)
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import by_node, dependents, reached_through_bounds
from pymc_graphs.distributions.parameters import is_graph_prior, is_individual_matrix, priors_behind
from pymc_graphs.distributions.stepping import is_guard, is_movable, step_family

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
    check = Check(model, model.initial_point())
    plan = Plan(check.start, check.refuted, check.untested)
    together: dict[Tensor, list[Tensor]] = {}
    for rv in model.free_RVs:
        if is_graph_prior(rv) and not is_individual_matrix(rv):
            together.setdefault(leader(model, rv), []).append(rv)
    for first, priors in together.items():
        with plan.noting_refusal(priors):
            plan.graphs.append(plan_graph(check, first))
    for kind in sorted(BLOCKS, key=lambda kind: kind.__name__):
        plan.blocks.extend(kind.find(check, plan))
    return plan


def plan_graph(check: Check, first: Tensor) -> GraphPlan:
    """Plan a matrix, or a random graph with all its matrices."""
    model, start = check.model, check.start
    if first.owner.op.kind == "graph":
        graph, rvs = MatrixVariable(model, first, start), matrices_on(model, first)
    else:
        graph, rvs = None, [first]
    variables = [MatrixVariable(model, rv, start) for rv in rvs]
    if graph is None and "graph" in variables[0].parameters.random:
        raise Refusal(f"The graph of {first.name!r} must be fixed or a BernoulliGraph.")
    sortings = [sort_dependents(check, rv) for rv in rvs]
    # Matrices on one graph move together, so a term must be conjugate for all that it uses.
    nonconjugate = list(dict.fromkeys(other for _, others in sortings for other in others))
    check_nonconjugate(check, rvs, nonconjugate)
    matrices = []
    for variable, (terms, others) in zip(variables, sortings, strict=True):
        others += [term.rv for term in terms if term.rv in nonconjugate]
        terms = [term for term in terms if term.rv not in nonconjugate]
        matrices.append(plan_matrix(check, variable, terms, others))
    guards = [user for rv in rvs for user in dependents(model, rv) if is_guard(user)]
    return GraphPlan(graph, matrices, find_starts(check, rvs), guards)


def plan_matrix(
    check: Check, variable: MatrixVariable, terms: list[Term], unmatched: list[Tensor]
) -> MatrixPlan:
    """Add the other components to a matrix's terms. Joint moves need a step of the matrix's own."""
    matrix = MatrixPlan(variable, [*terms], unmatched)
    for kind in sorted(COMPONENTS, key=lambda kind: kind.is_joint_move):
        if not (kind.is_joint_move and is_individual_matrix(variable.rv)):
            matrix.candidates.extend(kind.find(check, matrix))
    return matrix


def find_starts(check: Check, rvs: list[Tensor]) -> list[Start]:
    model = check.model
    users = {user for rv in rvs for user in dependents(model, rv)}
    latents = (
        rv for rv in model.free_RVs if rv in users and is_movable(rv) and not step_family(rv)
    )
    return [Start(model, rv, check.start, check.factors.graphs_with(rv)) for rv in latents]


def sort_dependents(check: Check, prior: Tensor) -> tuple[list[Term], list[Tensor]]:
    """Return the conjugate terms of a matrix, and its other dependents."""

    def match(twins: list[Tensor]) -> list[Term]:
        terms = _match_terms(check.model, prior, twins[0], check.start)
        terms[0].verify(check, prior, twins, terms)
        return terms

    matched, unmatched = match_dependents(check, [prior], match)
    return [term for terms in matched for term in terms], unmatched


def match_dependents(
    check: Check, rvs: list[Tensor], match: Callable[[list[Tensor]], Kind]
) -> tuple[list[Kind], list[Tensor]]:
    """Try a matcher on each dependent of some variables. Return its results, and the others.

    The matcher gets the variables of one node, and raises if it cannot take them.
    """
    model, name, matched = check.model, rvs[0].name, []
    users = [user for rv in rvs for user in ordinary_dependents(model, rv)]
    unmatched = [other for rv in rvs for other in reached_through_bounds(model, rv, users)]
    for twins in by_node(users):
        check_not_stacked(name, twins[0])
        if twins[0] not in unmatched:
            with check.attempt(name, twins[0]):
                matched.append(match(twins))
                continue
        unmatched += twins
    return matched, list(dict.fromkeys(unmatched + check.strays(rvs, users + unmatched)))


def _match_terms(model: pm.Model, prior: Tensor, dependent: Tensor, start: Point) -> list[Term]:
    """Return a term for each place that the prior takes in a dependent, or raise `Unsupported`."""
    if dependent in model.potentials:
        raise Unsupported("is a potential")
    for kind in kinds_of_term():
        if (parts := kind.split(dependent)) is None:
            continue
        try:
            return _match_forms(model, prior, dependent, kind, parts, start)
        except Unsupported as reason:
            if kind.has_density:
                raise
            advice = f"{reason}. Pass the precision matrix as it is"
            raise refusal(prior.name, dependent.name, advice) from None
    raise Unsupported("is of no conjugate kind")


def _match_forms(
    model: pm.Model, prior: Tensor, dependent: Tensor, kind: type[Term], parts: Parts, start: Point
) -> list[Term]:
    reader = FormReader(prior, model.basic_RVs)
    if reader.uses(*parts.parameters.values()) or not reader.uses(parts.matrix):
        raise Unsupported("uses it outside its covariance")
    forms = reader.read(parts.matrix)
    if kind.takes == "covariance":
        forms = [form.inverse() for form in forms]
    if any(form.inverted != (prior.owner.op.kind == "covariance") for form in forms):
        raise Unsupported(f"uses this {prior.owner.op.kind} matrix as if it were its inverse")
    terms = [kind(model, dependent, prior, form, parts.data | parts.parameters) for form in forms]
    for term in terms:
        try:
            term.refresh()
        except ValueError as error:
            raise Refusal(str(error)) from None
        term.require_node_scales(start)
        term.condense(model, start)
        if term.has_density:
            term.statistics(term.condensed(start))
    return terms


def prior_behind(rv: Tensor) -> Tensor:
    """Return the prior whose step must move ``rv``. That is ``rv`` itself if there is no other."""
    if is_guard(rv):
        guarded = rv.owner.inputs[-1]
        while guarded.owner and not step_family(guarded) and not is_graph_prior(guarded):
            guarded = guarded.owner.inputs[0]
        return prior_behind(guarded) if guarded.owner else rv
    matrices = (kind.matrix_behind(rv) for kind in COMPONENTS)
    priors = [prior for matrix in matrices if matrix is not None for prior in priors_behind(matrix)]
    return prior_behind(priors[0]) if priors else rv


def priors_that_move(rv: Tensor, model: pm.Model | None, family: str) -> list[Tensor]:
    """Return the priors of one step family that ``rv`` is, or that it may move together with.

    PyMC asks each step whether it wants a variable, and passes no model. If ``pm.sample`` is
    called inside ``with model:``, we have the ``model`` even so, and its plan gives the answer.
    Otherwise the components guess from the variable alone, and a step that wins a variable which
    it cannot move hands it on to one of PyMC's.
    """
    if step_family(prior := prior_behind(rv)) == family:
        return [prior]
    priors = []
    if model is None:
        matrices = (matrix for kind in COMPONENTS for matrix in kind.likely_matrices(rv))
        priors = [prior for matrix in matrices for prior in priors_behind(matrix)]
    elif any(step_family(other) == family for other in filter(is_graph_prior, model.free_RVs)):
        graphs = read_plan(model).graphs
        priors = [m.variable.rv for graph in graphs for m in graph.matrices if rv in m.latents]
    return [prior for prior in map(prior_behind, priors) if step_family(prior) == family]
