"""Finding all that depends on a graph prior, and refusing what is not conjugate."""

from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.tensor.random.basic import MvNormalRV

from pymc_graphs._symbolic import Tensor, scalar_op, unwrap, value_ancestors
from pymc_graphs.distributions.scatter import ScatterMatrixRV
from pymc_graphs.steps.forms import FormReader, Unsupported
from pymc_graphs.steps.inputs import Point, perturbed
from pymc_graphs.steps.terms import NormalTerm, ScatterTerm, Statistics, Term


def dependents(model: Any, rv: Tensor) -> list[Tensor]:
    """Return the variables and potentials whose log density involves ``rv``."""
    sources = [(other, other.owner.inputs) for other in model.basic_RVs if other is not rv]
    sources += [(potential, [potential]) for potential in model.potentials]
    return [item for item, inputs in sources if rv in value_ancestors(inputs, model.basic_RVs)]


def _without_broadcast(mean: Tensor) -> Tensor:
    """Undo PyMC's broadcast of the mean against the covariance, which would invert the matrix."""
    mean = unwrap(mean)
    return unwrap(mean.owner.inputs[1]) if isinstance(scalar_op(mean), ps.Second) else mean


class Likelihood:
    """The sum of the conjugate terms of one matrix, as ``(n, S)``."""

    def __init__(
        self, model: Any, rv: Tensor, kind: str, point: Point, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self._name, self._kind, self._p = rv.name, kind, rv.type.shape[-1]
        self._terms: list[Term] = []
        for dependent in dependents(model, rv):
            try:
                terms = self._read(model, rv, dependent, compile_kwargs)
                for term in terms:
                    term.refresh()
                    term.statistics(term.inputs(point))
                    if term.inputs.random:
                        term.statistics(term.inputs(perturbed(point)))
            except Unsupported as reason:
                raise self._refusal(dependent.name, reason) from None
            self._terms += terms
        self._total: Statistics | None = None
        self.is_fixed = not any(term.inputs.random for term in self._terms)

    def _read(
        self, model: Any, rv: Tensor, dependent: Tensor, compile_kwargs: dict[str, Any] | None
    ) -> list[Term]:
        if dependent in model.potentials:
            raise Unsupported("is a potential")
        reader, op = FormReader(rv, model.basic_RVs), dependent.owner.op
        term: type[Term]
        if isinstance(op, MvNormalRV):
            mean, matrix = op.dist_params(dependent.owner)
            term, tensors, given = NormalTerm, {"mean": _without_broadcast(mean)}, "covariance"
        elif isinstance(op, ScatterMatrixRV):
            n, matrix = op.dist_params(dependent.owner)
            term, tensors, given = ScatterTerm, {"n": n}, "precision"
        else:
            raise Unsupported("is not a complete multivariate normal")
        if reader.uses(*tensors.values()) or not reader.uses(matrix):
            raise Unsupported("uses it outside its covariance")
        forms = [form if given == "precision" else form.inverse() for form in reader.read(matrix)]
        if any(form.inverted != (self._kind == "covariance") for form in forms):
            raise Unsupported(f"uses this {self._kind} matrix as if it were its inverse")
        tensors["data"] = dependent
        return [
            term(dependent.name, self._p, form, tensors, model, compile_kwargs) for form in forms
        ]

    def _refusal(self, dependent: str, reason: Unsupported) -> ValueError:
        keyword = "tau" if self._kind == "precision" else "cov"
        return ValueError(
            f"Cannot sample {self._name!r} by Gibbs steps, because {dependent!r} depends on it and "
            f"{reason}. Write {dependent!r} as pm.MvNormal or ScatterMatrix with "
            f"{keyword}={self._name}, which may be multiplied by a scalar or a diagonal scale on "
            "both sides. Failing that, pm.sample(step=pm.NUTS()) is valid for a continuous prior "
            "or a known graph, but mixes slowly."
        )

    def refresh(self) -> None:
        """Read the data again."""
        self._total = None
        for term in self._terms:
            term.refresh()

    def statistics(self, point: Point) -> Statistics:
        """Return ``(n, S)`` given the other variables."""
        if self._total is None or not self.is_fixed:
            parts = []
            for term in self._terms:
                try:
                    parts.append(term.statistics(term.inputs(point)))
                except Unsupported as reason:
                    raise self._refusal(term.name, reason) from None
            self._total = self._add(parts)
        return self._total

    def data_statistics(self, point: Point) -> tuple[Statistics, bool]:
        """Return ``(n, S)`` as far as the data alone fix it, and whether no term was left out."""
        parts = [term.data_statistics(term.inputs(point)) for term in self._terms]
        known = [part for part in parts if part is not None]
        return self._add(known), len(known) == len(parts)

    def _add(self, parts: list[Statistics]) -> Statistics:
        scatter = sum((part for _, part in parts), np.zeros((self._p, self._p)))
        return float(sum(n for n, _ in parts)), scatter
