"""The plan of a model: for each prior, all that depends on it, and how that can be sampled.

A plan is made of three kinds of thing, and `pymc_graphs.components` registers a subclass of one of
them for each feature that a model can have:

- A `Term` is a variable that is conjugate to a graph prior's matrix, perhaps given latent values.
- Any other `Component` moves together with a matrix, as latent rows do.
- A `Block` is a set of variables that a step of their own draws, as hyperparameters are.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pymc as pm

from pymc_graphs.analysis.check import Check, precision_at
from pymc_graphs.analysis.forms import Form, node_scales
from pymc_graphs.analysis.inputs import Compilable, Inputs, perturbed
from pymc_graphs.analysis.variables import MatrixVariable, Start
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.tables.checks import check_finite

# The count n and the scatter matrix S, each with the leading dimensions of the graph prior.
Statistics = tuple[Array, Array]
# The place of a matrix in its batch; and a place with the flat positions of the rows that use it.
Index = tuple[int, ...]
Group = tuple[Index, Indices | slice]
Kind = TypeVar("Kind")


class Parts(NamedTuple):
    """A variable, taken apart. Only ``matrix`` may use the graph prior."""

    data: dict[str, Tensor]
    parameters: dict[str, Tensor]
    matrix: Tensor


def conjugate_log_density(statistics: Statistics, precision: Array) -> float:
    n, scatter = statistics
    return 0.5 * float(np.sum(n * np.linalg.slogdet(precision)[1]) - np.sum(scatter * precision))


class Component(Compilable):
    """A part of a model that the step of one matrix deals with."""

    # The heading under which the log lists the variable of its `conjugate_term`.
    label: ClassVar[str] = "conjugate"
    # A further line for the log.
    description = ""
    # The free variables that its moves draw.
    latents: Sequence[Tensor] = ()
    # The dependents of the matrix whose density it takes over from terms and from PyMC's logp.
    covered: Sequence[Tensor] = ()
    # Whether it only adds a move of the matrix with other variables. Those are looked for last.
    is_joint_move: ClassVar[bool] = False
    # Whether its moves repeat many times in a draw, so that one sweep for each is enough.
    has_many_cycles: ClassVar[bool] = False

    @classmethod
    def find(cls, check: Check, matrix: MatrixPlan) -> Sequence[Component]:
        """Return those that a matrix has, beside what its plan holds already, each checked."""
        return []

    @classmethod
    def matrix_behind(cls, rv: Tensor) -> Tensor | None:
        """Return the matrix whose step must move ``rv``, if the variable alone shows that."""
        return None

    @classmethod
    def likely_matrices(cls, rv: Tensor) -> list[Tensor]:
        """Return matrices whose step may want to move ``rv``, though only the model can tell."""
        return []

    @classmethod
    def require_valid(cls, graph: GraphPlan) -> None:
        """Raise a `Refusal` if a whole plan misuses this kind of component."""

    def conjugate_term(self) -> Term | None:
        """Return the term by which it enters the matrix's conjugate likelihood, if it does."""
        return None

    def restricted(self, is_offered: Callable[[Tensor], bool]) -> Component | None:
        """Return what is left of it if the user gives some variables to other steps."""
        return self

    def remarks(self, matrix: str) -> list[str]:
        """Return lines about it for the printed plan."""
        return []


class Term(Component):
    """One variable, whose precision is ``form`` applied to the graph prior's matrix.

    It adds ``n/2 log|K| - tr(S K)/2`` to the log density, where ``K`` is that matrix if it is a
    precision, and its inverse if it is a covariance.
    """

    # What the matrix of `Parts` is to the variable.
    takes: ClassVar[str]
    # A term without a density cannot be corrected for.
    has_density: ClassVar[bool] = True
    # Whether it is conjugate only given latent variables. A move then supplies its statistics.
    is_latent = False
    # The inputs in which NaN is a gap.
    gappy_inputs: ClassVar[tuple[str, ...]] = ()
    # Whether its own move draws the variables behind its parameters, which no other may then take.
    draws_parameters: ClassVar[bool] = False
    # Whether its latent variables give a small graph several modes.
    wants_tempering = False

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        """Take apart a variable of this kind; return None for any other."""
        raise NotImplementedError

    def __init__(
        self, model: pm.Model, rv: Tensor, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        self.rv, self.name = rv, rv.name
        self.p, self.batch = prior.type.shape[-1], prior.type.shape[:-2]
        self.latents: list[Tensor] = []
        self._powers = {f"factor {i}": power for i, (_, power) in enumerate(form.factors)}
        tensors = tensors | dict(zip(self._powers, (f for f, _ in form.factors), strict=True))
        if form.owner is not None:
            tensors["index"] = form.owner
        self.inputs = self.condensed = Inputs(model, tensors)
        self.tensors = tensors
        self.set_up(model, prior, form, tensors)

    def set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        """Finish construction, or raise `Unsupported` or a `Refusal`."""

    @classmethod
    def verify(cls, check: Check, prior: Tensor, twins: list[Tensor], terms: Sequence[Any]) -> None:
        """Raise unless `log_density` predicts PyMC's logp, as the matrix and the latents change.

        ``twins`` are the variables of one node, and ``terms`` has one of this class for each place
        that the matrix takes in them. Their other inputs are claimed not to change.
        """
        latents = [rv for term in terms for rv in term.latents]

        def predict(before: Point, after: Point) -> float:
            total = 0.0
            for term in terms:
                old = term.condensed(before)
                new = old | {key: after[v.name] for key, v in term.tensors.items() if v in latents}
                total += term.log_density(new, precision_at(check, prior, after))
                total -= term.log_density(old, precision_at(check, prior, before))
            return total

        check.require(twins, check.changing([prior, *latents]), predict)
        check.require_confined(latents, twins)

    def conjugate_term(self) -> Term:
        return self

    def condense(self, model: pm.Model, start: Point) -> None:
        """Let ``condensed``, which the draws read, be fewer rows with the same statistics."""

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = super().compiled(compile_kwargs)
        fast.condensed = self.condensed.compiled(compile_kwargs)
        if self.condensed is self.inputs:
            fast.inputs = fast.condensed
        return fast

    def refresh(self) -> None:
        """Read the data again, and check it."""
        self.inputs.refresh()
        for key, value in self.inputs.fixed.items():
            if key not in self.gappy_inputs:
                check_finite(f"The {key} of {self.name!r}", value)
        if self.condensed is not self.inputs:
            self.condensed.refresh()

    def statistics(self, values: Point) -> Statistics:
        """Return ``(n, S)`` for these values of the inputs."""
        raise NotImplementedError

    def log_density(self, values: Point, precision: Array) -> float:
        """Return the part of the term's log density that depends on the matrix."""
        return conjugate_log_density(self.statistics(values), precision)

    def data_statistics(self, values: Point, for_rank: bool) -> Statistics | None:
        """Return ``(n, S)`` as far as the data alone fix it, for checks before sampling.

        If only its rank matters, random factors are taken at their values.
        """
        return None if self._unknown(for_rank) else self.statistics(values)

    def _unknown(self, for_rank: bool) -> set[str]:
        return self.inputs.random - set(self._powers) if for_rank else self.inputs.random

    def fixed_residuals(self) -> Iterator[Array]:
        """Yield the rows of each matrix less their mean, if no variable can change those."""
        return iter(())

    @property
    def has_hidden_size(self) -> bool:
        """Whether the size of the residuals is unknown before sampling, and no scale absorbs it."""
        return bool(self.inputs.random & {"data", "mean"}) and not self.has_random_scales

    @property
    def is_unscaled(self) -> bool:
        return not self._powers

    @property
    def has_random_scales(self) -> bool:
        return not self.inputs.random.isdisjoint(self._powers)

    def scales(self, values: Point) -> Array:
        """Return the factors that give the rows the prior's matrix as their own."""
        if self.is_unscaled:
            return np.ones(1)
        return node_scales([(values[key], power) for key, power in self._powers.items()])

    def require_node_scales(self, start: Point) -> None:
        """Raise `Unsupported` unless its factors only rescale the nodes."""
        self.scales(self.inputs(start))
        if self.has_random_scales:
            self.scales(self.inputs(perturbed(start)))

    def groups(self, values: Point, shape: tuple[int, ...]) -> list[Group]:
        """Return each matrix that rows of this shape use, with those rows."""
        if "index" not in values:
            return [((), slice(None))]
        owners = np.broadcast_arrays(values["index"], np.empty(shape, bool))[0].ravel()
        return [
            (tuple(map(int, np.unravel_index(owner, self.batch))), np.flatnonzero(owners == owner))
            for owner in np.unique(owners[owners >= 0])
        ]

    def scatter(
        self, rows: Array, groups: Iterable[Group], counts: Array | None = None
    ) -> Statistics:
        """Return the statistics of flat rows that are already scaled, and may have ``counts``."""
        parts = []
        for index, positions in groups:
            part = rows[positions]
            n = len(part) if counts is None else counts[positions].sum()
            parts.append((index, n, part.T @ part))
        return self.collect(parts)

    def row_frames(self, values: Point, shape: tuple[int, ...]) -> tuple[Indices, Array]:
        """Return which matrix each row of a table of this shape uses, and its flat `scales`."""
        owners = np.broadcast_to(values.get("index", 0), shape[:-1]).ravel()
        factors = np.broadcast_to(self.scales(values), shape).reshape(-1, self.p)
        return np.array(owners, np.int64), np.array(factors, order="C")

    def collect(self, parts: Iterable[tuple[Index, float | Array, Array]]) -> Statistics:
        """Add up ``(index, n, S)`` for some matrices as statistics for all."""
        n, scatter = np.zeros(self.batch), np.zeros((*self.batch, self.p, self.p))
        for index, count, products in parts:
            n[index] += count
            scatter[index] += products
        return n, scatter


class Block(Compilable):
    """Free variables that a step of their own draws, given all the others."""

    variables: list[Tensor]

    @classmethod
    def find(cls, check: Check, plan: Plan) -> Sequence[Block]:
        """Return those that a model has, each checked. The plan has its graphs already."""
        raise NotImplementedError


COMPONENTS: list[type[Component]] = []
BLOCKS: list[type[Block]] = []


def register(kind: type[Kind]) -> type[Kind]:
    """Have every model searched for a kind of `Term`, `Component` or `Block`."""
    if issubclass(kind, Block):
        BLOCKS.append(kind)
    elif issubclass(kind, Component):
        COMPONENTS.append(kind)
    else:
        raise TypeError(f"{kind.__name__} is neither a Component nor a Block.")
    return kind


def kinds_of_term() -> list[type[Term]]:
    """No two of these may `split` the same variable."""
    return [kind for kind in COMPONENTS if issubclass(kind, Term)]


@dataclass(frozen=True)
class MatrixPlan:
    variable: MatrixVariable
    # All that was found, beginning with the terms. A later component may cover one of those.
    candidates: list[Component]
    # The dependents that are no terms.
    unmatched: list[Tensor]

    def _is_covered(self, dependent: Tensor) -> bool:
        return any(dependent in component.covered for component in self.candidates)

    @property
    def components(self) -> list[Component]:
        return [c for c in self.candidates if not (isinstance(c, Term) and self._is_covered(c.rv))]

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [component for component in self.components if isinstance(component, kind)]

    @property
    def terms(self) -> list[Term]:
        return [term for c in self.components if (term := c.conjugate_term()) is not None]

    @property
    def latents(self) -> list[Tensor]:
        """The free variables that move with the matrix."""
        return [rv for component in self.components for rv in component.latents]

    @property
    def nonconjugate(self) -> list[Tensor]:
        """The variables and potentials that only PyMC's logp can evaluate."""
        return [other for other in self.unmatched if not self._is_covered(other)]

    def restricted(self, is_offered: Callable[[Tensor], bool]) -> Self:
        left = (component.restricted(is_offered) for component in self.candidates)
        return replace(self, candidates=[component for component in left if component is not None])

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        components = [component.compiled(compile_kwargs) for component in self.components]
        return replace(self, variable=self.variable.compiled(compile_kwargs), candidates=components)


@dataclass(frozen=True)
class GraphPlan:
    """The matrices that move together: one variable, or all that live on a random ``graph``."""

    graph: MatrixVariable | None
    matrices: list[MatrixPlan]
    # The free variables among their dependents, and the guards among those.
    starts: list[Start]
    guards: Sequence[Tensor] = ()

    def __post_init__(self) -> None:
        for kind in COMPONENTS:
            kind.require_valid(self)

    @property
    def priors(self) -> list[Tensor]:
        matrices = [matrix.variable.rv for matrix in self.matrices]
        return matrices if self.graph is None else [self.graph.rv, *matrices]

    @property
    def name(self) -> str:
        return self.priors[0].name

    @property
    def nonconjugate(self) -> list[Tensor]:
        return list(dict.fromkeys(other for m in self.matrices for other in m.nonconjugate))

    @property
    def variables(self) -> list[Tensor]:
        """The free variables that the graph's step moves."""
        return list(dict.fromkeys([*self.priors, *(rv for m in self.matrices for rv in m.latents)]))

    def restricted(self, is_offered: Callable[[Tensor], bool]) -> Self:
        """Return the plan in which other steps move the latent variables that are not offered."""
        return replace(self, matrices=[matrix.restricted(is_offered) for matrix in self.matrices])

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        graph = None if self.graph is None else self.graph.compiled(compile_kwargs)
        matrices = [matrix.compiled(compile_kwargs) for matrix in self.matrices]
        return replace(self, graph=graph, matrices=matrices)

    def __str__(self) -> str:
        components = [component for matrix in self.matrices for component in matrix.components]
        kinds: dict[str, list[str]] = {"conjugate": []}
        for component in components:
            if (term := component.conjugate_term()) is not None:
                kinds.setdefault(component.label, []).append(term.name)
        kinds["corrected"] = [other.name for other in self.nonconjugate]
        lines = [describe_terms(self.name, kinds), *(c.description for c in components)]
        return "\n".join(filter(None, lines))


@dataclass(frozen=True)
class Plan:
    # PyMC's initial point.
    start: Point
    # The claims that the check refuted or whose matcher failed, and those that it could not test.
    refuted: list[str]
    untested: list[str]
    graphs: list[GraphPlan] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    # Why our steps cannot sample a prior. Another step may, so this is an error only when asked.
    refusals: dict[Tensor, str] = field(default_factory=dict)

    @property
    def moved_with_graphs(self) -> set[Tensor]:
        return {rv for graph in self.graphs for rv in graph.variables}

    def blocks_of(self, kind: type[Kind]) -> list[Kind]:
        """Return the blocks of exactly this class."""
        return [block for block in self.blocks if isinstance(block, kind) and type(block) is kind]

    @contextmanager
    def noting_refusal(self, priors: Iterable[Tensor]) -> Iterator[None]:
        """Keep the text of any ``ValueError`` as the reason why these cannot be sampled."""
        try:
            yield
        except ValueError as error:
            self.refusals.update(dict.fromkeys(priors, str(error)))

    def raise_refusals(self, priors: Iterable[Tensor]) -> None:
        for prior in priors:
            if prior in self.refusals:
                raise ValueError(self.refusals[prior])

    def __str__(self) -> str:
        lines = list(map(str, self.graphs))
        for matrix in (matrix for graph in self.graphs for matrix in graph.matrices):
            lines += [line for c in matrix.components for line in c.remarks(matrix.variable.name)]
        lines += map(str, self.blocks)
        lines += [f"Refuted: {claim}" for claim in self.refuted]
        lines += [f"Not tested: {claim}" for claim in self.untested]
        lines += [f"Refused: {reason}" for reason in dict.fromkeys(self.refusals.values())]
        return "\n".join(filter(None, lines))


def describe_terms(name: str, kinds: dict[str, list[str]]) -> str:
    """Return the log's line on how the terms of a variable are sampled; empty if it has none."""
    parts = []
    for kind, names in kinds.items():
        # PyMC splits a table with missing cells in two, and a hidden name has a suffix.
        if tables := dict.fromkeys(
            re.sub("_(un)?observed$|_[a-z]+_[a-z]+__$", "", x) for x in names
        ):
            parts.append(f"{kind} {', '.join(tables)}")
    return f"Terms of {name}: {'; '.join(parts)}" if parts else ""
