"""What every conjugate term supplies, and the registry through which terms are found.

A term contributes ``n/2 log|K| - tr(S K)/2`` to the log density, where ``K`` is the graph prior's
matrix if that is a precision, and its inverse if it is a covariance.
"""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.steps.inputs import Inputs
from pymc_graphs.steps.likelihoods.forms import Form, node_scales
from pymc_graphs.tables.checks import check_finite, check_scatter

# The count n and the scatter matrix S, each with the leading dimensions of the graph prior.
Statistics = tuple[Array, Array]
Index = tuple[int, ...]


class Parts(NamedTuple):
    """A variable, taken apart. Only ``matrix`` may use the graph prior."""

    data: dict[str, Tensor]
    parameters: dict[str, Tensor]
    matrix: Tensor


class Term:
    """One variable, whose precision is ``form`` applied to the graph prior's matrix."""

    # What the matrix of `Parts` is to the variable.
    takes: ClassVar[str]
    # Whether the term must be the only one of its matrix.
    exclusive: ClassVar[bool] = False
    # What the term remembers from one draw to the next, beyond the point.
    state: Any = None

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        """Take apart a variable of this kind; return None for any other."""
        raise NotImplementedError

    def __init__(
        self,
        rv: Tensor,
        prior: Tensor,
        form: Form,
        tensors: dict[str, Tensor],
        model: Any,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.name, self.p, self.batch = rv.name, prior.type.shape[-1], prior.type.shape[:-2]
        # The free variables that the term draws itself.
        self.variables: list[Tensor] = []
        self._powers = {f"factor {i}": power for i, (_, power) in enumerate(form.factors)}
        tensors = tensors | dict(zip(self._powers, (f for f, _ in form.factors), strict=True))
        if form.owner is not None:
            tensors["index"] = form.owner
        self.inputs = Inputs(model, tensors, compile_kwargs)
        self._set_up(model, prior, form, tensors)

    def _set_up(self, model: Any, prior: Tensor, form: Form, tensors: dict[str, Tensor]) -> None:
        """Finish construction, or raise `Unsupported`."""

    def refresh(self) -> None:
        """Read the data again, and check it."""
        self.inputs.refresh()
        for key, value in self.inputs.fixed.items():
            check_finite(f"The {key} of {self.name!r}", value)

    def statistics(self, values: Point) -> Statistics:
        """Return ``(n, S)`` for these values of the inputs."""
        raise NotImplementedError

    def data_statistics(self, values: Point, any_scale: bool) -> Statistics | None:
        """Return ``(n, S)`` as far as the data alone fix it, for checks before sampling.

        With ``any_scale``, random factors are taken at their values, which keeps the rank.
        """
        return None if self._unknown(any_scale) else self.statistics(values)

    def check_data(self, values: Point) -> None:
        """Warn if the data do not suit the term."""

    def is_degenerate(self, values: Point) -> bool:
        """Tell whether the term's rows are latent and lie in a subspace, as at PyMC's start."""
        if "data" not in self.inputs.random:
            return False
        n, scatter = self.statistics(values)
        ranks = (
            (check_scatter(self.name, scatter[i], float(n[i])), n[i])
            for i in np.ndindex(self.batch)
        )
        return any(rank < min(rows, self.p) for rank, rows in ranks)

    def degrees_of_freedom(self, values: Point) -> float:
        """Return the rows' Student t ``nu``: infinity if normal, NaN if no one number says it."""
        nu = np.unique(values.get("nu", np.inf))
        return float(nu[0]) if len(nu) == 1 and not self._powers else np.nan

    @property
    def has_hidden_size(self) -> bool:
        """Whether the size of the residuals is unknown before sampling, and no scale absorbs it."""
        return bool(self.inputs.random & {"data", "mean"}) and not self.has_random_scales

    def _unknown(self, any_scale: bool) -> set[str]:
        return self.inputs.random - set(self._powers if any_scale else ())

    @property
    def has_random_scales(self) -> bool:
        return not self.inputs.random.isdisjoint(self._powers)

    def scales(self, values: Point) -> Array:
        """Return the factors that give the rows the prior's matrix as their own."""
        return node_scales([(values[key], power) for key, power in self._powers.items()])

    def _groups(self, values: Point, shape: tuple[int, ...]) -> Iterator[tuple[Index, Any]]:
        """Yield each matrix that rows of this shape use, with those rows' flat positions."""
        if "index" not in values:
            yield (), slice(None)
            return
        owners = np.broadcast_arrays(values["index"], np.empty(shape, bool))[0].ravel()
        for owner in np.unique(owners[owners >= 0]):
            index = tuple(map(int, np.unravel_index(owner, self.batch)))
            yield index, np.flatnonzero(owners == owner)

    def _scatter(self, rows: Array, groups: Iterable[tuple[Index, Any]]) -> Statistics:
        """Return the statistics of flat rows, which `_groups` has shared out."""
        parts = ((index, rows[members]) for index, members in groups)
        return self._collect((index, len(part), part.T @ part) for index, part in parts)

    def _row_frames(self, values: Point, shape: tuple[int, ...]) -> tuple[Indices, Array]:
        """Return which matrix each row of a table of this shape uses, and its flat `scales`."""
        owners = np.broadcast_to(values.get("index", 0), shape[:-1]).ravel()
        factors = np.broadcast_to(self.scales(values), shape).reshape(-1, self.p)
        return np.array(owners, np.int64), np.array(factors, order="C")

    def _collect(self, parts: Any) -> Statistics:
        """Lay out ``(index, n, S)`` for some matrices as statistics for all."""
        n, scatter = np.zeros(self.batch), np.zeros((*self.batch, self.p, self.p))
        for index, *found in parts:
            n[index], scatter[index] = found
        return n, scatter


class LatentTerm(Term):
    """A term that is conjugate given latent variables, which the matrix's step draws."""

    # The columns that are mostly missing, and can be integrated out.
    short_columns: tuple[int, ...] = ()
    # The matrix whose scale the term leaves to the prior, if there is one.
    unscaled: Index | None = None

    @property
    def cycles(self) -> int:
        """How often a draw alternates between the latent variables and the matrix."""
        return 1

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        """Begin a chain, and return rough statistics for the matrix to start from."""
        raise NotImplementedError

    def begin(self, values: Point) -> None:
        """Take in the other variables' values."""

    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        """Draw the latent variables, and return the statistics given them."""
        raise NotImplementedError

    def store(self, point: Point, matrix: Array) -> None:
        """Write to the point what belongs there."""

    def unseen_statistics(self, j: int) -> tuple[float, Array]:
        """Return the statistics of the rows that lack one of the `short_columns`."""
        raise NotImplementedError

    def divide_latents(self, factors: Array) -> None:
        """Follow a rescaling of the `unscaled` matrix."""
        raise NotImplementedError


TERMS: list[type[Term]] = []
_Kind = TypeVar("_Kind", bound=type[Term])


def register(term: _Kind) -> _Kind:
    """Make a kind of term known. No two kinds may `split` the same variable."""
    TERMS.append(term)
    return term
