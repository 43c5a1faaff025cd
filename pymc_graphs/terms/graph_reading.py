"""Reading all that depends on one graph prior."""

from dataclasses import replace

import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.symbolic import by_node, dependents, reached_through_bounds
from pymc_graphs.distributions.gwishart import BernoulliGraphRV
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.terms.check import hierarchies, readings
from pymc_graphs.terms.check.comparison import Check
from pymc_graphs.terms.conjugate.members import MembersTerm
from pymc_graphs.terms.conjugate.sorting import read_terms
from pymc_graphs.terms.conjugate.term import Term
from pymc_graphs.terms.layers.effects import Effects
from pymc_graphs.terms.layers.finding import moving_with, parents, read_layer
from pymc_graphs.terms.layers.layer import Layer
from pymc_graphs.terms.layers.spellings import read_spellings
from pymc_graphs.terms.matrix import MatrixVariable, matrices_on
from pymc_graphs.terms.member_scales import MemberScales, read_scales
from pymc_graphs.terms.partners import find_partners
from pymc_graphs.terms.plan import GraphPlan, MatrixPlan, Members
from pymc_graphs.terms.refusals import Refusal, Unsupported, check_not_stacked
from pymc_graphs.terms.scalars import SlicedScalar
from pymc_graphs.terms.series.term import SeriesTerm
from pymc_graphs.terms.shared_scales import find_shared_scales
from pymc_graphs.terms.starts import Start
from pymc_graphs.terms.variables import family, is_movable


class GraphReader:
    def __init__(self, model: pm.Model, check: Check, scalars: list[SlicedScalar]) -> None:
        self._model, self._check, self._start, self._scalars = model, check, check.start, scalars
        self._members: dict[Term, Members] = {}

    def read(self, first: Tensor) -> GraphPlan:
        """Read a matrix, or a random graph with all its matrices."""
        model, check, start = self._model, self._check, self._start
        if isinstance(first.owner.op, BernoulliGraphRV):
            graph, rvs = MatrixVariable(model, first, start), matrices_on(model, first)
        else:
            graph, rvs = None, [first]
        variables = [MatrixVariable(model, rv, start) for rv in rvs]
        if graph is None and "graph" in variables[0].parameters.random:
            raise Refusal(f"The graph of {first.name!r} must be fixed or a BernoulliGraph.")
        sortings = [self._sort_dependents(rv) for rv in rvs]
        # Matrices on one graph move together, so a term must be conjugate for all that it uses.
        rest = list(dict.fromkeys(other for _, others in sortings for other in others))
        readings.check_rest(check, rvs, rest)
        matrices = []
        for variable, (terms, others) in zip(variables, sortings, strict=True):
            others += [term.rv for term in terms if term.rv in rest]
            terms = [term for term in terms if term.rv not in rest]
            matrices.append(self._with_joint_moves(self._matrix_plan(variable, terms, others)))
        plan = GraphPlan(graph, matrices, self._starts(rvs))
        seals = [rv for rv in self._users(rvs) if isinstance(rv.owner.op, SealRV)]
        if seals and (plan.rest or not set(seals) <= set(plan.variables)):
            # A copula has no density, so as a part of the rest it would be ignored.
            raise Refusal(
                f"Cannot sample {first.name!r}, because its GaussianCopula does not take it in a "
                "form that is recognised. Pass the precision matrix as it is, and use it nowhere "
                "else."
            )
        return plan

    def _users(self, rvs: list[Tensor]) -> set[Tensor]:
        return {user for rv in rvs for user in dependents(self._model, rv)}

    def _starts(self, rvs: list[Tensor]) -> list[Start]:
        model, users = self._model, self._users(rvs)
        latents = (rv for rv in model.free_RVs if rv in users and is_movable(rv) and not family(rv))
        return [Start(model, v, self._start, self._check.factors.graphs_with(v)) for v in latents]

    def _sort_dependents(self, prior: Tensor) -> tuple[list[Term], list[Tensor]]:
        """Return the conjugate terms of a matrix, and the rest."""
        model, check = self._model, self._check
        users = [user for user in dependents(model, prior) if not isinstance(user.owner.op, SealRV)]
        rest = reached_through_bounds(model, prior, users)
        terms: list[Term] = []
        for twins in by_node(users):
            check_not_stacked(prior.name, twins[0])
            if twins[0] not in rest:
                with check.attempt(prior.name, twins[0]):
                    matched = read_terms(model, prior, twins[0], self._start)
                    for term in matched:
                        if isinstance(term, MembersTerm):
                            self._members[term] = self._read_members(prior, term)
                    if isinstance(matched[0], SeriesTerm):
                        hierarchies.check_series(check, prior, matched[0])
                    else:
                        readings.check_terms(check, prior, twins, matched)
                    terms += matched
                    continue
            rest += twins
        return terms, list(dict.fromkeys(rest + check.strays([prior], users + rest)))

    def _matrix_plan(
        self, variable: MatrixVariable, terms: list[Term], rest: list[Tensor]
    ) -> MatrixPlan:
        members = [self._members[term] for term in terms if term in self._members]
        rvs, moving = {part.term.rv for part in members}, moving_with(self._model, variable.rv)
        likenesses = [nu for nu in self._scalars if set(nu.users) <= rvs and nu.rv not in moving]
        direct = [term for term in terms if term not in self._members]
        layers = self._read_layers(variable.rv)
        return MatrixPlan(variable, direct, rest, layers, [], None, members, likenesses)

    def _with_joint_moves(self, matrix: MatrixPlan) -> MatrixPlan:
        model, check, prior = self._model, self._check, matrix.variable.rv
        with check.attempt(prior.name, prior):
            found = find_shared_scales(model, prior, matrix.terms, self._start)
            scales = [shared for shared in found if shared.rv not in matrix.latents]
            for shared in scales:
                check.require_confined([shared.rv, prior], shared.terms)
            matrix = replace(matrix, shared_scales=scales)
        with check.attempt(prior.name, prior):
            if (partners := find_partners(model, prior, matrix.rest, self._start)) is not None:
                check.require_confined([*partners.rvs, prior], partners.terms)
                matrix = replace(matrix, partners=partners)
        return matrix

    def _read_layers(self, prior: Tensor) -> list[Layer | Effects]:
        spellings, layers = [], []
        with self._check.attempt(prior.name, prior):
            spellings = list(read_spellings(self._model, prior))
        for rows in spellings:
            with self._check.attempt(prior.name, rows.variable):
                layer = read_layer(self._model, prior, rows, self._start)
                readings.check_latent_rows(self._check, prior, layer)
                layers.append(layer)
        return layers

    def _read_members(self, prior: Tensor, term: MembersTerm) -> Members:
        """Read the members' own dependents, or raise `Unsupported` if they cannot go unseen."""
        model, own = self._model, term.rv
        matrix = self._matrix_plan(
            MatrixVariable(model, own, self._start), *self._sort_dependents(own)
        )
        if matrix.rest:
            raise Unsupported("has a likelihood that is not conjugate")
        plan, moving = GraphPlan(None, [matrix], self._starts([own])), moving_with(model, prior)
        for user in {*plan.variables, *self._users(plan.variables)} - {own}:
            seen = parents(model, user, model.basic_RVs) & (moving - {own})
            if seen and not isinstance(user.owner.op, SealRV):
                raise Unsupported("has dependents that see its centre too")
        return Members(term, plan, self._read_scales(prior, term, moving))

    def _read_scales(
        self, prior: Tensor, term: MembersTerm, moving: set[Tensor]
    ) -> MemberScales | None:
        for rv in self._model.free_RVs if term.has_random_scales else ():
            with self._check.attempt(prior.name, rv):
                scales = read_scales(self._model, rv, term, self._start)
                if moving.isdisjoint(parents(self._model, rv, self._model.basic_RVs)):
                    hierarchies.check_member_scales(self._check, prior, term, scales)
                    return scales
        return None
