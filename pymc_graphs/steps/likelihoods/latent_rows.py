"""The term of rows with missing cells, with Student t tails, or with both."""

from typing import Any, NamedTuple

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.missing import Patterns, draw_spread, find_patterns, impute
from pymc_graphs.steps.likelihoods.forms import Form
from pymc_graphs.steps.likelihoods.normal import NormalTerm, has_latents, read_rows
from pymc_graphs.steps.likelihoods.term import Index, LatentTerm, Parts, Statistics, register
from pymc_graphs.tables.checks import check_positive

_MOST_CYCLES = 20


def imputable_key(model: Any, missing: Tensor) -> str | None:
    """Return the point's name for a table's missing cells, if that table alone gives their law."""
    if model.rvs_to_transforms.get(missing, True) is not None or dependents(model, missing):
        return None
    return model.rvs_to_values[missing].name


class _Group(NamedTuple):
    """The rows that use one matrix."""

    place: Index
    members: Any
    patterns: Patterns | None


@register
class LatentRowsTerm(NormalTerm, LatentTerm):
    """A t row is normal given a Gamma weight.

    The weights are drawn afresh for every sweep and never stored, so other steps see the t density
    itself. Missing cells that the term cannot draw are left to another step, and count as given.
    """

    _key: str | None = None
    _cycles = 1
    _layout: list[_Group] | None = None

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        parts = read_rows(rv)
        return parts if parts is not None and has_latents(parts) else None

    def _set_up(self, model: Any, prior: Tensor, form: Form, tensors: dict[str, Tensor]) -> None:
        if "mask" in tensors and not form.stacked:
            self._key = imputable_key(model, tensors["missing"])
        if self._key is not None:
            self.variables = [tensors["missing"]]
            mask = self.inputs.fixed["mask"].reshape(-1, self.p)
            # Imputed cells hold the matrix back for about this many sweeps.
            self._cycles = min(_MOST_CYCLES, round(len(mask) / max(1, (~mask).sum(axis=0).min())))
            if "nu" not in tensors and not self.batch:
                self.short_columns = tuple(np.flatnonzero(mask.mean(axis=0) > 0.5).tolist())

    @property
    def cycles(self) -> int:
        return self._cycles

    def refresh(self) -> None:
        super().refresh()
        self._layout = None
        if "nu" in self.inputs.fixed:
            check_positive(f"nu of {self.name!r}", self.inputs.fixed["nu"])

    def unseen_statistics(self, j: int) -> tuple[float, Array]:
        rows = self._rows[self._values["mask"].reshape(self._rows.shape)[:, j]]
        return float(len(rows)), rows.T @ rows

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        return self._rough_statistics(values, centre=False)

    def begin(self, values: Point) -> None:
        table = self._residuals(values)
        self._values, self._rows = values, np.ascontiguousarray(table.reshape(-1, self.p))
        if "nu" in values:
            self._nu = np.broadcast_to(values["nu"], table.shape[:-1]).ravel()
        if self._layout is None or "index" in self.inputs.random:
            mask = values["mask"].reshape(-1, self.p) if self._key else None
            self._layout = [
                _Group(index, members, None if mask is None else find_patterns(mask[members]))
                for index, members in self._groups(values, table.shape[:-1])
            ]

    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        return self._collect(self._draw(rng, precision, group) for group in self._layout or ())

    def _draw(
        self, rng: np.random.Generator, precision: Array, group: _Group
    ) -> tuple[Index, int, Array]:
        rows, omega = self._rows[group.members], precision[group.place]
        heavy = "nu" in self._values
        spread = (
            draw_spread(rng, rows, omega, self._nu[group.members]) if heavy else np.ones(len(rows))
        )
        if group.patterns is not None:
            impute(rng, rows, omega, group.patterns, spread)
            self._rows[group.members] = rows
        rows = rows / spread[:, None] if heavy else rows
        return group.place, len(rows), rows.T @ rows

    def store(self, point: Point, matrix: Array) -> None:
        if self._key is not None:
            values, mask = self._values, self._values["mask"]
            table = self._rows.reshape(mask.shape) / self.scales(values) + values["mean"]
            point[self._key] = table[mask]
