"""Finding all that depends on a graph prior, and refusing what is not conjugate."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import MvStudentTRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_graphs import _record
from pymc_graphs._symbolic import Tensor, dependents, scalar_op, unwrap
from pymc_graphs.distributions.copula import GaussianCopulaRV, SealRV
from pymc_graphs.distributions.labels import priors_behind
from pymc_graphs.distributions.scatter import ScatterMatrixRV
from pymc_graphs.kernels.jit import Array
from pymc_graphs.steps.forms import FormReader, Unsupported
from pymc_graphs.steps.inputs import Point, perturbed
from pymc_graphs.steps.latent_terms import CopulaTerm, LatentRowsTerm, LatentTerm
from pymc_graphs.steps.refusals import refusal
from pymc_graphs.steps.terms import NormalTerm, ScatterTerm, Statistics, Term

T = TypeVar("T", bound=Term)


def without_broadcast(mean: Tensor) -> Tensor:
    """Undo PyMC's broadcast of the mean against the covariance, which would invert the matrix."""
    mean = unwrap(mean)
    return unwrap(mean.owner.inputs[1]) if isinstance(scalar_op(mean), ps.Second) else mean


def read_rows(rv: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor], Tensor]:
    """Split a multivariate normal or t variable into its data, its parameters and its covariance.

    PyMC turns a table with missing cells into two variables, and either stands for the table.
    """
    data = {"data": rv}
    if isinstance(rv.owner.op, PartialObservedRV):
        (observed, missing), (rv, mask) = rv.owner.outputs, rv.owner.inputs
        data = {"observed": observed, "missing": missing, "mask": mask}
    if not isinstance(rv.owner.op, MvNormalRV | MvStudentTRV):
        raise Unsupported("is not a multivariate normal or Student t")
    *nu, mean, covariance = rv.owner.op.dist_params(rv.owner)
    parameters = {"mean": without_broadcast(mean)} | ({"nu": nu[0]} if nu else {})
    return data, parameters, covariance


def prior_behind(rv: Tensor) -> Tensor:
    """Return the graph prior whose step moves ``rv``, if that is a likelihood's latent part."""
    op = getattr(rv.owner, "op", None)
    if isinstance(op, SealRV):
        return next(iter(priors_behind(rv.owner.inputs[-1])), rv)
    if isinstance(op, PartialObservedRV):
        with suppress(Unsupported):
            return next(iter(priors_behind(read_rows(rv)[2])), rv)
    return rv


class Likelihood:
    """The sum of the conjugate terms of one matrix, as ``(n, S)``.

    A draw calls `begin`; then, for each sweep, `draw_latents` before it reads `current`; and at
    last `store`.
    """

    def __init__(
        self, model: Any, rv: Tensor, kind: str, point: Point, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self._name, self._kind, self._p = rv.name, kind, rv.type.shape[-1]
        self._terms: list[Term] = []
        self._model: Any = model
        found = dependents(model, rv)
        # The free variables that belong to a term, and that the matrix's step therefore moves.
        self.variables = [v for v in found if v in model.free_RVs and prior_behind(v) is not v]
        for dependent in found:
            if dependent in self.variables:
                continue
            with self._refusing(dependent.name):
                for term in self._read(model, rv, dependent, compile_kwargs):
                    term.refresh()
                    term.statistics(term.inputs(point))
                    if term.inputs.random:
                        term.statistics(term.inputs(perturbed(point)))
                    self._terms.append(term)
        self._model = None
        for term in self._terms:
            term.check_data(term.inputs(point))
        self._latent = [term for term in self._terms if isinstance(term, LatentTerm)]
        self._plain = [term for term in self._terms if not isinstance(term, LatentTerm)]
        self._plain_total: Statistics | None = None
        self._waiting: list[Term] = []
        self._nu: float | None = None
        self.stats: dict[str, type] = {_record.entry(rv.name, "nu"): np.float64}
        self.has_latents = bool(self._latent)
        self.has_hidden_size = any(term.has_hidden_size for term in self._terms)
        self.cycles = max((term.cycles for term in self._latent), default=1)
        short = (t for t in self._latent if isinstance(t, LatentRowsTerm) and t.short_columns)
        self.short_history = next(short, None) if len(self._latent) == 1 else None
        self.copula = next((term for term in self._latent if isinstance(term, CopulaTerm)), None)
        if self.copula is not None and len(self._terms) > 1:
            raise ValueError(
                f"The GaussianCopula {self.copula.name!r} must be the only likelihood of "
                f"{rv.name!r}, because its latent scale is arbitrary. Give it a prior of its own."
            )

    def _read(
        self, model: Any, rv: Tensor, dependent: Tensor, compile_kwargs: dict[str, Any] | None
    ) -> list[Term]:
        if dependent in model.potentials:
            raise Unsupported("is a potential")
        reader, op = FormReader(rv, model.basic_RVs), dependent.owner.op
        if isinstance(op, MinibatchRandomVariable):
            raise Unsupported("sees only a minibatch. Use the whole data, without total_size")
        term: type[Term]
        if isinstance(op, GaussianCopulaRV):
            matrix, _ = op.dist_params(dependent.owner)
            term, data, tensors = CopulaTerm, {"data": dependent}, {}
        elif isinstance(op, ScatterMatrixRV):
            n, matrix = op.dist_params(dependent.owner)
            term, data, tensors = ScatterTerm, {"data": dependent}, {"n": n}
        else:
            data, tensors, matrix = read_rows(dependent)
            term = LatentRowsTerm if "nu" in tensors or "mask" in data else NormalTerm
        if reader.uses(*tensors.values()) or not reader.uses(matrix):
            raise Unsupported("uses it outside its covariance")
        forms = [f.inverse() if issubclass(term, NormalTerm) else f for f in reader.read(matrix)]
        if any(form.inverted != (self._kind == "covariance") for form in forms):
            raise Unsupported(f"uses this {self._kind} matrix as if it were its inverse")
        return [
            term(dependent.name, rv, form, data | tensors, model, compile_kwargs) for form in forms
        ]

    @contextmanager
    def _refusing(self, dependent: str) -> Iterator[None]:
        try:
            yield
        except Unsupported as reason:
            raise refusal(self._model, self._name, self._kind, dependent, reason) from None

    def refresh(self) -> None:
        """Read the data again."""
        self._plain_total, self._nu, self._waiting = None, None, list(self._terms)
        for term in self._terms:
            term.refresh()

    def _ready(self, terms: Sequence[T], point: Point) -> list[T]:
        """Leave out latent rows until they first move.

        PyMC starts them all at their mean. That state has no probability, and given it a precision
        would be huge and a covariance would have no posterior.
        """
        self._waiting = [t for t in self._waiting if t.is_degenerate(t.inputs(point))]
        return [term for term in terms if term not in self._waiting]

    def start(self, rng: np.random.Generator, point: Point) -> Statistics:
        """Start a chain's latent variables, and return rough ``(n, S)`` to start the matrix."""
        plain, latent = self._ready(self._plain, point), self._ready(self._latent, point)
        parts = [term.statistics(term.inputs(point)) for term in plain]
        return self._add(parts + [term.start(rng, term.inputs(point)) for term in latent])

    def begin(self, point: Point) -> None:
        """Take in the other variables' values."""
        if self._plain_total is None or any(term.inputs.random for term in self._plain):
            parts = []
            for term in self._ready(self._plain, point):
                with self._refusing(term.name):
                    parts.append(term.statistics(term.inputs(point)))
            self._plain_total = self._add(parts)
        self.current = self._known = self._plain_total
        self._drawn = self._ready(self._latent, point) if self._latent else []
        for latent in self._drawn:
            with self._refusing(latent.name):
                latent.begin(latent.inputs(point))

    def draw_latents(self, rng: np.random.Generator, precision: Array) -> None:
        """Draw the missing cells, row weights and copula scores, and update `current`."""
        self.current = self._add([self._known, *(t.draw(rng, precision) for t in self._drawn)])

    def family(self, point: Point) -> dict[str, float]:
        """Return the sampler statistic that tells summaries whether the rows are normal or t."""
        if self._nu is None or any("nu" in term.inputs.random for term in self._latent):
            found = {term.degrees_of_freedom(term.inputs(point)) for term in self._terms}
            self._nu = np.nan if len(found) > 1 else next(iter(found), np.inf)
        return dict.fromkeys(self.stats, self._nu)

    def store(self, point: Point, matrix: Array) -> None:
        """Write the latent variables to the point, given the graph prior's final value."""
        for term in self._drawn:
            term.store(point, matrix)

    def data_statistics(self, point: Point, any_scale: bool = False) -> tuple[Statistics, bool]:
        """Return ``(n, S)`` as far as the data alone fix it, and whether no term was left out."""
        parts = [term.data_statistics(term.inputs(point), any_scale) for term in self._terms]
        known = [part for part in parts if part is not None]
        return self._add(known), len(known) == len(parts)

    def _add(self, parts: list[Statistics]) -> Statistics:
        scatter = sum((part for _, part in parts), np.zeros((self._p, self._p)))
        return float(sum(n for n, _ in parts)), scatter
