"""The reading of a model: for each prior, all that depends on it, and how that can be sampled."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.distributions.copula import SCORES
from pymc_graphs.terms.conjugate.copula import CopulaTerm
from pymc_graphs.terms.conjugate.members import MembersTerm
from pymc_graphs.terms.conjugate.term import Term
from pymc_graphs.terms.hyperparameters import Hyperparameter
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.layers.effects import Effects
from pymc_graphs.terms.layers.layer import Layer
from pymc_graphs.terms.matrix import MatrixVariable
from pymc_graphs.terms.member_scales import MemberScales
from pymc_graphs.terms.partitions import PartitionPlan
from pymc_graphs.terms.partners import Partners
from pymc_graphs.terms.refusals import Refusal
from pymc_graphs.terms.regression.tables import LinearTable
from pymc_graphs.terms.scalars import SlicedScalar
from pymc_graphs.terms.shared_scales import SharedScale
from pymc_graphs.terms.starts import Start


@dataclass(frozen=True)
class Members:
    """A `VaryingPrecision` that is integrated out, with the plan of its own dependents."""

    term: MembersTerm
    plan: "GraphPlan"
    scales: MemberScales | None

    @property
    def latents(self) -> list[Tensor]:
        return self.plan.variables + ([] if self.scales is None else self.scales.variables)

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        term, plan = self.term.compiled(compile_kwargs), self.plan.compiled(compile_kwargs)
        return replace(self, term=term, plan=plan)


@dataclass(frozen=True)
class MatrixPlan:
    variable: MatrixVariable
    # Its dependents as they would be if other steps moved all latent rows.
    terms_without_layers: list[Term]
    rest_without_layers: list[Tensor]
    layers: list[Layer | Effects]
    shared_scales: list[SharedScale]
    partners: Partners | None = None
    members: list[Members] = field(default_factory=list)
    # The scalars that serve only as the members' ``nu``.
    likenesses: list[SlicedScalar] = field(default_factory=list)

    def _is_covered(self, dependent: Tensor) -> bool:
        return any(dependent in layer.covered for layer in self.layers)

    @property
    def direct_terms(self) -> list[Term]:
        return [term for term in self.terms_without_layers if not self._is_covered(term.rv)]

    @property
    def terms(self) -> list[Term]:
        """The conjugate terms, ending with those of the layers and the members."""
        return self.direct_terms + [part.term for part in (*self.layers, *self.members)]

    @property
    def latents(self) -> list[Tensor]:
        """The free variables that move with the matrix."""
        parts = *self.direct_terms, *self.layers, *self.members
        return [rv for part in parts for rv in part.latents] + [nu.rv for nu in self.likenesses]

    def with_layers(self, is_wanted: Callable[[Layer | Effects], bool]) -> Self:
        members = [replace(part, plan=part.plan.with_layers(is_wanted)) for part in self.members]
        return replace(self, layers=list(filter(is_wanted, self.layers)), members=members)

    @property
    def rest(self) -> list[Tensor]:
        """The variables and potentials that only PyMC's logp can evaluate."""
        return [other for other in self.rest_without_layers if not self._is_covered(other)]

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        return replace(
            self,
            variable=self.variable.compiled(compile_kwargs),
            terms_without_layers=[term.compiled(compile_kwargs) for term in self.direct_terms],
            layers=[layer.compiled(compile_kwargs) for layer in self.layers],
            members=[members.compiled(compile_kwargs) for members in self.members],
        )


@dataclass(frozen=True)
class GraphPlan:
    """The matrices that move together: one variable, or all that live on a random ``graph``."""

    graph: MatrixVariable | None
    matrices: list[MatrixPlan]
    # The free variables among their dependents.
    starts: list[Start]

    def __post_init__(self) -> None:
        for matrix in self.matrices:
            for term in matrix.terms:
                others = (other for other in matrix.terms if other is not term)
                if isinstance(term, CopulaTerm) and (
                    self.rest or any(map(term.shares_its_matrix, others))
                ):
                    raise Refusal(
                        f"The GaussianCopula {term.copula_name!r} must be the only likelihood of "
                        f"{matrix.variable.name!r}, because its latent scale is arbitrary. Give "
                        "it a prior of its own."
                    )

    @property
    def priors(self) -> list[Tensor]:
        matrices = [matrix.variable.rv for matrix in self.matrices]
        return matrices if self.graph is None else [self.graph.rv, *matrices]

    @property
    def name(self) -> str:
        return self.priors[0].name

    @property
    def rest(self) -> list[Tensor]:
        return list(dict.fromkeys(other for matrix in self.matrices for other in matrix.rest))

    @property
    def variables(self) -> list[Tensor]:
        """The free variables that the graph's step moves."""
        return list(dict.fromkeys([*self.priors, *(rv for m in self.matrices for rv in m.latents)]))

    def with_layers(self, is_wanted: Callable[[Layer | Effects], bool]) -> Self:
        """Return the plan in which other steps move the rows of the unwanted layers."""
        matrices = [matrix.with_layers(is_wanted) for matrix in self.matrices]
        return replace(self, matrices=matrices)

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        graph = None if self.graph is None else self.graph.compiled(compile_kwargs)
        matrices = [matrix.compiled(compile_kwargs) for matrix in self.matrices]
        return replace(self, graph=graph, matrices=matrices)

    def __str__(self) -> str:
        kinds = {
            "conjugate": [term.name for m in self.matrices for term in m.direct_terms],
            "latent rows": [layer.term.name for m in self.matrices for layer in m.layers],
            "integrated out": [part.term.name for m in self.matrices for part in m.members],
            "corrected": [other.name for other in self.rest],
        }
        inner = (str(part.plan) for matrix in self.matrices for part in matrix.members)
        return "\n".join(filter(None, [_describe(self.name, kinds), *inner]))


@dataclass(frozen=True)
class RegressionPlan:
    """The coefficients that share their likelihoods."""

    priors: list[Tensor]
    # The ``v0``, ``v1`` and ``pi`` of each, under names such as "v0 of B".
    parameters: Inputs
    tables: list[LinearTable]
    rest: list[Tensor]
    # The name of the coefficients behind each seal.
    seals: dict[Tensor, str]

    def __str__(self) -> str:
        kinds = {
            "conjugate": [table.name for table in self.tables],
            "corrected": [other.name for other in self.rest],
        }
        return _describe(", ".join(rv.name for rv in self.priors), kinds)


@dataclass(frozen=True)
class Plan:
    # PyMC's initial point.
    start: Point
    graphs: list[GraphPlan]
    regressions: list[RegressionPlan]
    hyperparameters: list[Hyperparameter]
    scalars: list[SlicedScalar]
    # Why our steps cannot sample a prior. Another step may, so this is an error only when asked.
    refusals: dict[Tensor, str]
    # Readings that the check refuted or whose matcher failed, and those that it could not test.
    refuted: list[str]
    untested: list[str]
    partitions: list[PartitionPlan] = field(default_factory=list)
    # Those of ``pm.Normal`` variables, which only `pymc_graphs.sample` takes from NUTS.
    normal_regressions: list[RegressionPlan] = field(default_factory=list)

    def raise_refusals(self, priors: Iterable[Tensor]) -> None:
        for prior in priors:
            if prior in self.refusals:
                raise ValueError(self.refusals[prior])

    def __str__(self) -> str:
        lines = [str(part) for part in (*self.graphs, *self.regressions, *self.normal_regressions)]
        lines += [
            f"Shared scale of {matrix.variable.name}: {shared.rv.name}"
            for graph in self.graphs
            for matrix in graph.matrices
            for shared in matrix.shared_scales
        ]
        lines += [
            f"Partner of {matrix.variable.name}: {rv.name}"
            for graph in self.graphs
            for matrix in graph.matrices
            if matrix.partners is not None
            for rv in matrix.partners.rvs
        ]
        lines += [f"Conjugate {hyper.role}: {hyper.rv.name}" for hyper in self.hyperparameters]
        lines += [
            f"Pairwise labels: {part.rv.name}" for part in self.partitions if part.is_pairwise
        ]
        lines += [f"Sliced: {scalar.rv.name}" for scalar in self.scalars]
        lines += [f"Refuted: {reading}" for reading in self.refuted]
        lines += [f"Not tested: {reading}" for reading in self.untested]
        lines += [f"Refused: {reason}" for reason in dict.fromkeys(self.refusals.values())]
        return "\n".join(filter(None, lines))


def _describe(name: str, kinds: dict[str, list[str]]) -> str:
    """Return the log's line on how the terms of a variable are sampled; empty if it has none."""
    # PyMC splits a table with missing cells in two, and a copula's scores stand for it.
    suffix, parts = f"(_(un)?observed|{SCORES})$", []
    for kind, names in kinds.items():
        if tables := dict.fromkeys(re.sub(suffix, "", name) for name in names):
            parts.append(f"{kind} {', '.join(tables)}")
    return f"Terms of {name}: {'; '.join(parts)}" if parts else ""
