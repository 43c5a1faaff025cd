"""What every conjugate term supplies, and the registry through which terms are found.

A term contributes ``n/2 log|K| - tr(S K)/2`` to the log density, where ``K`` is the graph prior's
matrix if that is a precision, and its inverse if it is a covariance.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.tables.checks import check_finite
from pymc_graphs.terms.conjugate.forms import Form, node_scales
from pymc_graphs.terms.inputs import Inputs

# The count n and the scatter matrix S, each with the leading dimensions of the graph prior.
Statistics = tuple[Array, Array]
# The place of a matrix in its batch; and a place with the flat positions of the rows that use it.
Index = tuple[int, ...]
Group = tuple[Index, Indices | slice]


class Parts(NamedTuple):
    """A variable, taken apart. Only ``matrix`` may use the graph prior."""

    data: dict[str, Tensor]
    parameters: dict[str, Tensor]
    matrix: Tensor


def conjugate_log_density(statistics: Statistics, precision: Array) -> float:
    n, scatter = statistics
    return 0.5 * float(np.sum(n * np.linalg.slogdet(precision)[1]) - np.sum(scatter * precision))


class Term:
    """One variable, whose precision is ``form`` applied to the graph prior's matrix."""

    # What the matrix of `Parts` is to the variable.
    takes: ClassVar[str]
    # A term without a density cannot be corrected for.
    has_density: ClassVar[bool] = True
    # Whether it is conjugate only given latent variables. A move then supplies its statistics.
    is_latent = False
    # The inputs in which NaN is a gap.
    gappy_inputs: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        """Take apart a variable of this kind; return None for any other."""
        raise NotImplementedError

    def __init__(
        self, model: pm.Model, rv: Tensor, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        self.rv, self.name = rv, rv.name
        self.p, self.batch = prior.type.shape[-1], prior.type.shape[:-2]
        # The free variables that its move draws.
        self.latents: list[Tensor] = []
        self._powers = {f"factor {i}": power for i, (_, power) in enumerate(form.factors)}
        tensors = tensors | dict(zip(self._powers, (f for f, _ in form.factors), strict=True))
        if form.owner is not None:
            tensors["index"] = form.owner
        self.inputs = self.condensed = Inputs(model, tensors)
        self.tensors = tensors
        self._set_up(model, prior, form, tensors)

    def _set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        """Finish construction, or raise `Unsupported` or a `Refusal`."""

    def condense(self, model: pm.Model, start: Point) -> None:
        """Let ``condensed``, which the draws read, be fewer rows with the same statistics."""

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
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

    def degrees_of_freedom(self, values: Point) -> float:
        """Return the rows' Student t ``nu``: infinity if normal, NaN if no one number says it."""
        nu = np.unique(values.get("nu", np.inf))
        return float(nu[0]) if len(nu) == 1 and not self._powers else np.nan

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
        for index, members in groups:
            part = rows[members]
            n = len(part) if counts is None else counts[members].sum()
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


TERMS: list[type[Term]] = []
_Kind = TypeVar("_Kind", bound=type[Term])


def register(term: _Kind) -> _Kind:
    """Make a kind of term known. No two kinds may `split` the same variable."""
    TERMS.append(term)
    return term
