"""Matching one dependent of a graph prior with a kind of conjugate term."""

import pymc as pm

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.terms.conjugate.forms import FormReader
from pymc_graphs.terms.conjugate.term import TERMS, Parts, Term
from pymc_graphs.terms.inputs import perturbed
from pymc_graphs.terms.refusals import Refusal, Unsupported, refusal


def read_terms(model: pm.Model, prior: Tensor, dependent: Tensor, start: Point) -> list[Term]:
    """Return a term for each place that the prior takes in a dependent, or raise `Unsupported`."""
    if dependent in model.potentials:
        raise Unsupported("is a potential")
    for kind in TERMS:
        if (parts := kind.split(dependent)) is None:
            continue
        try:
            return _read(model, prior, dependent, kind, parts, start)
        except Unsupported as reason:
            if kind.has_density:
                raise
            advice = f"{reason}. Pass the precision matrix as it is"
            raise refusal(prior.name, dependent.name, advice) from None
    raise Unsupported("is of no conjugate kind")


def _read(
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
        check_scales(term, start)
        term.condense(model, start)
        if term.has_density:
            term.statistics(term.condensed(start))
    return terms


def check_scales(term: Term, start: Point) -> None:
    """Raise `Unsupported` unless the term's factors only rescale the nodes."""
    term.scales(term.inputs(start))
    if term.has_random_scales:
        term.scales(term.inputs(perturbed(start)))
