"""The likelihood of a `LinearTable`, as a quadratic in the coefficients."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent import missing
from pymc_graphs.steps.errors import row_spreads
from pymc_graphs.tables.checks import check_finite
from pymc_graphs.terms.condensed import row_counts
from pymc_graphs.terms.conjugate.rows import joined_table
from pymc_graphs.terms.errors import row_groups, take_rows
from pymc_graphs.terms.regression.design import Design
from pymc_graphs.terms.regression.tables import LinearTable, count_responses

# Missing cells are integrated out where a column lacks more than this share, and their patterns
# are few, or few for so many coefficients. Otherwise the imputed values serve.
_GAPPY, _FEW_PATTERNS, _MOST_WORK = 0.2, 10, 3e6


class Piece(NamedTuple):
    """One entry of `Pieces`."""

    gram: Array
    precision: Array
    scores: Array
    predictors: np.ndarray
    responses: np.ndarray


class Table:
    def __init__(self, table: LinearTable) -> None:
        self.name, self._cells = table.name, table.cells
        self._inputs, self._reader = table.inputs, table.design

    def refresh(self, count: int) -> None:
        """Read the data again. There are ``count`` coefficients."""
        self._inputs.refresh()
        for key, value in self._inputs.fixed.items():
            check_finite(f"The {key} in {self.name!r}", value)
        self._design: Design | None = None
        self._grams: dict[int, Array] = {}
        self._patterns = None
        if self._cells is not None:
            mask = self._inputs.fixed["mask"]
            mask = mask.reshape(-1, mask.shape[-1])
            patterns = missing.find_patterns(mask)
            affordable = len(patterns.masks) <= max(_FEW_PATTERNS, _MOST_WORK / count**2)
            shares = np.average(mask, axis=0, weights=row_counts(self._inputs.fixed, len(mask)))
            self._patterns = patterns if affordable and shares.max() > _GAPPY else None

    def pieces(self, rng: np.random.Generator, point: Point) -> list[Piece]:
        """Return the likelihood at the point, given fresh weights for any Student t errors."""
        values = self._inputs(point)
        errors = joined_table(values) - values["mean"]
        shape, q = errors.shape, count_responses(values, errors)
        if self._design is None or self._reader.varies:
            self._design, self._grams = self._reader(point, shape, q, self._design), {}
            check_finite(f"The design of {self.name!r}", self._design.matrix)
        if "sigma" in values:
            return self._independent(rng, errors, values, q)
        if "owners" in self._inputs.random:
            self._grams = {}
        groups = row_groups(values, shape[:-1])
        spread, errors = row_spreads(rng, values, errors, groups), errors.reshape(-1, q)
        if self._patterns is None:
            return [
                self._piece(g, rows, errors, spread, omega)
                for g, (rows, omega) in enumerate(groups)
            ]
        ((_, omega),) = groups
        self._law = np.array(omega, order="C"), np.ones(len(errors)) if spread is None else spread
        return [
            self._piece(t, rows, errors, spread, missing.observed_precision(omega, mask))
            for t, (mask, rows) in enumerate(missing.each_pattern(self._patterns))
        ]

    def _independent(
        self, rng: np.random.Generator, errors: Array, values: Point, q: int
    ) -> list[Piece]:
        spreads = np.broadcast_to(values["sigma"], errors.shape)
        if "nu" in values:
            squares = values["nu"] * spreads**2 + errors**2
            spreads = np.sqrt(squares / rng.chisquare(values["nu"] + 1.0, errors.shape))
        errors, spreads = errors.reshape(-1, q), spreads.reshape(-1, q)
        if (spreads == spreads[0]).all():
            return [self._piece(0, slice(None), errors, None, np.diag(spreads[0] ** -2.0))]
        columns = zip(spreads.T, np.eye(q), strict=True)
        return [
            self._piece(0, slice(None), errors, spread, np.diag(one)) for spread, one in columns
        ]

    def _piece(
        self, key: int, rows: Indices | slice, errors: Array, spread: Array | None, omega: Array
    ) -> Piece:
        assert self._design is not None
        matrix, errors = take_rows(self._design.matrix, rows), take_rows(errors, rows)
        weighted = matrix if spread is None else matrix / spread[rows, None] ** 2
        if spread is None and key not in self._grams:
            self._grams[key] = matrix.T @ matrix
        gram = self._grams[key] if spread is None else weighted.T @ matrix
        return Piece(gram, omega, errors.T @ weighted, *self._design[1:])

    def redraw_cells(self, rng: np.random.Generator, point: Point) -> None:
        """Redraw any missing cells that `pieces` integrated out, before anything reads them."""
        if self._patterns is not None and self._cells is not None:
            values, (omega, spread) = self._inputs(point), self._law
            errors = np.ascontiguousarray(joined_table(values) - values["mean"])
            missing.impute(rng, errors.reshape(-1, len(omega)), omega, self._patterns, spread)
            cells = (errors + values["mean"])[values["mask"]]
            point[self._cells] = cells.astype(point[self._cells].dtype)
