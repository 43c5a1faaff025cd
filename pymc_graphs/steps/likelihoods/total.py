"""Sorting all that depends on a graph prior into conjugate terms and the rest."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import PartialObservedRV
from pymc_graphs.backend.symbolic import dependents, reached_through_bounds
from pymc_graphs.distributions.copula import SCORES, is_scores
from pymc_graphs.distributions.labels import priors_behind
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.inputs import Redrawn, perturbed
from pymc_graphs.steps.likelihoods.forms import FormReader, Unsupported
from pymc_graphs.steps.likelihoods.normal import read_rows
from pymc_graphs.steps.likelihoods.refusals import check_not_stacked, redrawn, refusal
from pymc_graphs.steps.likelihoods.term import TERMS, LatentTerm, Statistics, Term

T = TypeVar("T", bound=Term)


def prior_behind(rv: Tensor) -> Tensor:
    """Return the prior whose step answers for ``rv``, if that is a likelihood's latent part."""
    op = getattr(rv.owner, "op", None)
    if isinstance(op, SealRV):
        sealed = rv.owner.inputs[-1]
        while sealed.owner and not hasattr(sealed.owner.op, "parameters"):
            sealed = sealed.owner.inputs[0]
        return sealed if sealed.owner else rv
    if (isinstance(op, PartialObservedRV) or is_scores(rv)) and (parts := read_rows(rv)):
        return next(iter(priors_behind(parts.matrix)), rv)
    return rv


@dataclass
class LikelihoodState:
    # The places of the terms whose latent rows have not moved yet.
    waiting: list[int]
    terms: list[Any]


class Likelihood:
    """The sum of the conjugate terms of one graph prior, as ``(n, S)``. Others are in ``rest``.

    A draw calls `begin`; then, for each sweep, `draw_latents` before it reads ``current``; and at
    last `store`.
    """

    def __init__(
        self, model: Any, rv: Tensor, kind: str, point: Point, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self._name, self._kind, self._shape = rv.name, kind, rv.type.shape
        found = dependents(model, rv)
        rest = reached_through_bounds(model, rv, found)
        self.terms: list[Term] = []
        for dependent in found:
            # A table with missing cells is two variables of one node, and one term.
            twins = [other for other in found if other.owner is dependent.owner]
            if isinstance(dependent.owner.op, SealRV) or dependent is not twins[0]:
                continue
            check_not_stacked(rv.name, dependent)
            try:
                self.terms += self._read(model, rv, dependent, point, compile_kwargs)
            except Redrawn:
                raise redrawn(rv.name, dependent) from None
            except Unsupported:
                rest += twins
        self.rest: list[Tensor] = []
        self.leave_to_rest(rest)

    def _read(
        self,
        model: Any,
        rv: Tensor,
        dependent: Tensor,
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> list[Term]:
        kinds = () if dependent in model.potentials else TERMS
        matches = [(kind, parts) for kind in kinds if (parts := kind.split(dependent))]
        if not matches:
            raise Unsupported("is of no conjugate kind")
        ((kind, (data, parameters, matrix)),) = matches
        try:
            reader = FormReader(rv, model.basic_RVs)
            if reader.uses(*parameters.values()) or not reader.uses(matrix):
                raise Unsupported("uses it outside its covariance")
            forms = [f.inverse() if kind.takes == "covariance" else f for f in reader.read(matrix)]
            if any(form.inverted != (self._kind == "covariance") for form in forms):
                raise Unsupported(f"uses this {self._kind} matrix as if it were its inverse")
            terms = [
                kind(dependent, rv, f, data | parameters, model, compile_kwargs) for f in forms
            ]
            for term in terms:
                term.refresh()
                term.statistics(term.inputs(point))
                if term.inputs.random:
                    term.statistics(term.inputs(perturbed(point)))
        except Unsupported as reason:
            if kind.exclusive:  # it has no density to correct for
                advice = f"{reason}. Pass the precision matrix as it is"
                raise refusal(rv.name, dependent.name, advice) from None
            raise
        return terms

    def replace(self, dependents: Collection[Tensor], term: Term) -> None:
        """Let a term answer for these variables and potentials."""
        names = {dependent.name for dependent in dependents}
        self.terms = [old for old in self.terms if old.name not in names] + [term]
        self.rest = [old for old in self.rest if old not in dependents]
        self.leave_to_rest([])

    def leave_to_rest(self, rest: Collection[Tensor]) -> None:
        """Treat these variables and potentials as not conjugate, whatever their form."""
        self.rest = list(dict.fromkeys([*self.rest, *rest]))
        names = {dependent.name for dependent in self.rest}
        self.terms = [term for term in self.terms if term.name not in names]
        self.latent = [term for term in self.terms if isinstance(term, LatentTerm)]
        self._plain = [term for term in self.terms if not isinstance(term, LatentTerm)]
        # The free variables that belong to a term, and that the matrix's step therefore moves.
        self.variables = [variable for term in self.terms for variable in term.variables]
        self.varies = any(term.inputs.random for term in self._plain)
        self._forget()

    def check(self, point: Point) -> None:
        """Refuse terms that cannot go together, and warn of data that do not suit theirs."""
        for term in self.terms:
            if term.exclusive and self._shares_its_matrix(term, point):
                name = term.name.removesuffix(SCORES)
                raise ValueError(
                    f"The GaussianCopula {name!r} must be the only likelihood of "
                    f"{self._name!r}, because its latent scale is arbitrary. Give it a prior of "
                    "its own."
                )
            term.check_data(term.inputs(point))

    def _shares_its_matrix(self, term: Term, point: Point) -> bool:
        own = term.statistics(term.inputs(point))[0]
        return bool(self.rest) or any(
            "index" in other.inputs.random or np.any(own * other.statistics(other.inputs(point))[0])
            for other in self.terms
            if other is not term
        )

    @property
    def state(self) -> LikelihoodState:
        return LikelihoodState(self._waiting, [term.state for term in self.terms])

    @state.setter
    def state(self, state: LikelihoodState) -> None:
        self._waiting = state.waiting
        for term, own in zip(self.terms, state.terms, strict=True):
            term.state = own

    def _forget(self) -> None:
        self._plain_total: Statistics | None = None
        self._nu: float | None = None
        self._waiting = list(range(len(self.terms)))

    def refresh(self) -> None:
        """Read the data again."""
        self._forget()
        for term in self.terms:
            term.refresh()

    @contextmanager
    def _refusing(self, term: Term) -> Iterator[None]:
        try:
            yield
        except Unsupported as reason:
            raise refusal(self._name, term.name, f"now {reason}") from None

    def _ready(self, terms: Sequence[T], point: Point) -> list[T]:
        """Leave out latent rows until they first move.

        PyMC starts them all at their mean. That state has no probability, and given it a precision
        would be huge and a covariance would have no posterior.
        """
        every = self.terms
        self._waiting = [i for i in self._waiting if every[i].is_degenerate(every[i].inputs(point))]
        waiting = [every[i] for i in self._waiting]
        return [term for term in terms if term not in waiting]

    def start(self, rng: np.random.Generator, point: Point) -> Statistics:
        """Start a chain's latent variables, and return rough ``(n, S)`` to start the matrix."""
        plain, latent = self._ready(self._plain, point), self._ready(self.latent, point)
        parts = [term.statistics(term.inputs(point)) for term in plain]
        return self._add(parts + [term.start(rng, term.inputs(point)) for term in latent])

    def begin(self, point: Point) -> None:
        """Take in the other variables' values."""
        if self._plain_total is None or self.varies:
            parts = []
            for term in self._ready(self._plain, point):
                with self._refusing(term):
                    parts.append(term.statistics(term.inputs(point)))
            self._plain_total = self._add(parts)
        self.current = self._known = self._plain_total
        self._drawn = self._ready(self.latent, point) if self.latent else []
        for latent in self._drawn:
            with self._refusing(latent):
                latent.begin(latent.inputs(point))

    def draw_latents(self, rng: np.random.Generator, precision: Array) -> None:
        """Draw the missing cells, row weights and copula scores, and update ``current``."""
        self.current = self._add([self._known, *(t.draw(rng, precision) for t in self._drawn)])

    def degrees_of_freedom(self, point: Point) -> float:
        """Return the rows' Student t ``nu``: infinity if normal, NaN if no one number says it."""
        if self._nu is None or any("nu" in term.inputs.random for term in self.latent):
            found = {term.degrees_of_freedom(term.inputs(point)) for term in self.terms}
            self._nu = np.nan if len(found) > 1 or self.rest else next(iter(found), np.inf)
        return self._nu

    def store(self, point: Point, matrix: Array) -> None:
        """Write the latent variables to the point, given the graph prior's final value."""
        for term in self._drawn:
            term.store(point, matrix)

    def data_statistics(self, point: Point, any_scale: bool = False) -> tuple[Statistics, bool]:
        """Return ``(n, S)`` as far as the data alone fix it, and whether no term was left out."""
        parts = [term.data_statistics(term.inputs(point), any_scale) for term in self.terms]
        known = [part for part in parts if part is not None]
        return self._add(known), len(known) == len(parts) and not self.rest

    def _add(self, parts: list[Statistics]) -> Statistics:
        n = sum((count for count, _ in parts), np.zeros(self._shape[:-2]))
        return n, sum((scatter for _, scatter in parts), np.zeros(self._shape))
