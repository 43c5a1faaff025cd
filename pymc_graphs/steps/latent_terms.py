"""Likelihood terms that are conjugate given latent variables, which the matrix's step draws."""

from typing import Any

import numpy as np

from pymc_graphs._checks import check_positive
from pymc_graphs._symbolic import Tensor, dependents
from pymc_graphs.distributions.copula import seal_name, seal_value
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.kernels.copula import Scores
from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.missing import Patterns, draw_spread, find_patterns, impute
from pymc_graphs.steps.forms import Form, Unsupported
from pymc_graphs.steps.inputs import Point
from pymc_graphs.steps.terms import NormalTerm, Statistics, Term

_MOST_CYCLES = 20


class LatentTerm(Term):
    # How often a draw alternates between the latent variables and the matrix.
    cycles = 1
    # The columns that are mostly missing, and can be integrated out.
    short_columns: tuple[int, ...] = ()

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


def missing_key(model: Any, missing: Tensor) -> str:
    """Return the name under which the point holds a table's missing cells."""
    if model.rvs_to_transforms.get(missing, True) is not None:
        raise Unsupported("has missing cells that are fixed or transformed")
    if users := [user.name for user in dependents(model, missing)]:
        raise ValueError(
            f"Cannot impute {missing.name!r} by Gibbs steps, because {users} depend on its cells. "
            "Make an outcome a column of the same table, or use the complete rows for it."
        )
    return model.rvs_to_values[missing].name


def joined_table(values: Point) -> Array:
    """Return the table of `pymc_graphs.steps.likelihood.read_rows`, with its imputed cells."""
    if "mask" not in values:
        return values["data"]
    mask = values["mask"]
    table = np.empty(mask.shape)
    table[mask], table[~mask] = values["missing"], values["observed"]
    return table


class LatentRowsTerm(NormalTerm, LatentTerm):
    """Rows with missing cells, with Student t tails, or with both.

    A t row is normal given a Gamma weight. The weights are drawn afresh for every sweep and never
    stored, so other steps see the t density itself.
    """

    def _set_up(self, model: Any, prior: Tensor, form: Form, tensors: dict[str, Tensor]) -> None:
        self._patterns: Patterns | None = None
        if "mask" in tensors:
            if form.choice is not None:
                raise Unsupported("has missing cells and picks among several matrices")
            self._key = missing_key(model, tensors["missing"])
            mask = self.inputs.fixed["mask"].reshape(-1, self.p)
            self._patterns = find_patterns(mask)
            # Imputed cells hold the matrix back for about this many sweeps.
            self.cycles = min(_MOST_CYCLES, round(len(mask) / max(1, (~mask).sum(axis=0).min())))
            if "nu" not in tensors:
                self.short_columns = tuple(np.flatnonzero(mask.mean(axis=0) > 0.5).tolist())

    def unseen_statistics(self, j: int) -> Statistics:
        """Return the statistics of the rows that lack column ``j``, as last imputed."""
        rows = self._rows[self._values["mask"].reshape(self._rows.shape)[:, j]]
        return float(len(rows)), rows.T @ rows

    def _data(self, values: Point) -> Array:
        return super()._data({"data": joined_table(values)})

    def statistics(self, values: Point) -> Statistics:
        if "nu" in self.inputs.fixed:
            check_positive(f"nu of {self.name!r}", values["nu"])
        rows = self._residuals(values)
        return float(len(rows)), rows.T @ rows

    def data_statistics(self, values: Point, any_scale: bool) -> Statistics | None:
        if self._unknown(any_scale) - {"mean", "nu", "missing"}:
            return None
        return self._rough_statistics(values, centre="mean" in self.inputs.random)

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        return self._rough_statistics(values, centre=False)

    def _rough_statistics(self, values: Point, centre: bool) -> Statistics:
        """Return statistics in which each column has the variance of its observed cells."""
        rows = self._residuals(values)
        seen = (
            ~values["mask"].reshape(rows.shape) if "mask" in values else np.ones(rows.shape, bool)
        )
        counts = np.maximum(seen.sum(axis=0), 1)
        rows = seen * (rows - centre * (seen * rows).sum(axis=0) / counts)
        rows *= np.sqrt(len(rows) / counts)
        return max(0.0, len(rows) - centre), rows.T @ rows

    def begin(self, values: Point) -> None:
        self._values, self._rows = values, np.ascontiguousarray(self._residuals(values))
        self._spread = np.ones(len(self._rows))
        if "nu" in values:
            batch = self._data(values).shape[:-1]
            self._nu = np.broadcast_to(values["nu"], batch)[
                np.broadcast_to(self._chosen(values), batch)
            ]

    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        rows, heavy = self._rows, "nu" in self._values
        if heavy:
            self._spread = draw_spread(rng, rows, precision, self._nu)
        if self._patterns is not None:
            impute(rng, rows, precision, self._patterns, self._spread)
        rows = rows / self._spread[:, None] if heavy else rows
        return float(len(rows)), rows.T @ rows

    def store(self, point: Point, matrix: Array) -> None:
        if self._patterns is not None:
            values, mask = self._values, self._values["mask"]
            table = self._rows.reshape(mask.shape) / self._scales(values) + values["mean"]
            point[self._key] = table[mask]


class CopulaTerm(LatentTerm):
    """A `GaussianCopula`."""

    def _set_up(self, model: Any, prior: Tensor, form: Form, tensors: dict[str, Tensor]) -> None:
        self._anchored = isinstance(prior.owner.op, ShrinkageRV)
        if form.factors or form.choice is not None:
            raise ValueError(
                f"The GaussianCopula {self.name!r} uses only ranks, so rescaling {prior.name!r} "
                "has no meaning. Pass it as it is."
            )
        self._scores: Scores

    def refresh(self) -> None:
        self.inputs.refresh()

    def statistics(self, values: Point) -> Statistics:
        return self.start(np.random.default_rng(0), values)

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        table = values["data"]
        self._scores = Scores(rng, table[~np.isnan(table).all(axis=1)], self._anchored)
        return self._current()

    def _current(self) -> Statistics:
        return float(self._scores.values.shape[1]), self._scores.scatter()

    def divide_latents(self, factors: Array) -> None:
        self._scores.values /= factors[:, None]

    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        self._scores.sweep(rng, precision)
        return self._current()

    def store(self, point: Point, matrix: Array) -> None:
        point[seal_name(self.name)] = np.asarray(seal_value(matrix))
