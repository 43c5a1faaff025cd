"""Replacing many normal rows by a few that have the same cross products.

A *cell* is a set of complete rows that pick the same matrix, and the same row of every table that
their mean indexes, such as their subject's. If the mean is otherwise linear in some fixed columns,
then the errors' cross products are those of these rows:

- for each cell, its mean row times the root of its count;
- for each matrix, the triangular factor of its rows' deviations from the means of their cells.

Both are linear in the rows, so the mean's own expression gives their means, once it is rebuilt on
columns that were condensed in the same way. Rows with missing cells come first, unchanged.
"""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.math import Dot

from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import core_op, is_random, scalar_op, unwrap
from pymc_graphs.backend.versions import INDEXING_OPS, indexed_axes
from pymc_graphs.kernels.arrays import Array, Indices

# The inputs that give each row a number: that of its matrix, and that of its random effect.
_MATRIX_CODES, _CODES = ("index", "owners"), ("index", "owners", "picks")
# A table is condensed if no more than this share of its rows is then left.
_WORTHWHILE = 0.5


def condense(
    model: pm.Model, tensors: dict[str, Tensor], start: Point
) -> tuple[dict[str, Tensor], Inputs]:
    """Return a table's tensors and their values, condensed if that is possible and worthwhile.

    They then include ``counts``: how many rows each new one stands for, and 0 for a deviation.
    """
    with suppress(Unsupported):
        condenser = _Condenser(model, tensors, start)
        return condenser.tensors, Inputs(model, condenser.tensors, condenser.refresh)
    return tensors, Inputs(model, tensors)


def row_counts(values: Point, size: int) -> Array:
    """Return how many rows each of the ``size`` flat rows of a table stands for."""
    return values["counts"] if "counts" in values else np.ones(size)


def _is_alike_in_all_rows(tensor: Tensor) -> bool:
    return tensor.ndim < 2 or tensor.type.shape[0] == 1


class _Condenser:
    def __init__(self, model: pm.Model, tensors: dict[str, Tensor], start: Point) -> None:
        self._start = start
        table = tensors["mask" if "mask" in tensors else "data"]
        observed = tensors.get("observed", table)
        if {"nu", "sigma"} & set(tensors) or observed not in model.observed_RVs or table.ndim != 2:
            raise Unsupported("is no observed table of normal rows")
        if any(key.startswith("factor") and tensors[key].ndim > 2 for key in tensors):
            raise Unsupported("has a scale for each row")
        # By name: what the fixed columns and codes are read from, and what holds them condensed.
        self._sources: dict[str, Tensor] = {
            key: tensors[key] for key in ("data", "observed", "mask") if key in tensors
        }
        self._held = {key: _holder(source) for key, source in self._sources.items()}
        self._held |= {"counts": _holder(pt.dvector()), "roots": _holder(pt.dcol())}
        self._columns: list[str] = []
        self._codes: list[str] = []
        self.tensors = tensors | {key: self._held[key] for key in (*self._sources, "counts")}
        self.tensors |= {
            key: self._add_codes(key, tensors[key]) for key in _CODES if key in tensors
        }
        self.tensors["mean"] = self._rebuilt(tensors["mean"])
        self._inputs = Inputs(model, self._sources)
        if not self._inputs.random.isdisjoint(("data", "observed", "mask")):
            raise Unsupported("has random data")
        self._fill(_WORTHWHILE)

    def _add_codes(self, name: str, codes: Tensor) -> Tensor:
        if is_random(codes) or codes.ndim > 1 or "int" not in codes.dtype:
            raise Unsupported("has rows that pick at random, or not by a number each")
        self._sources[name], self._held[name] = codes, _holder(pt.lvector())
        self._codes.append(name)
        return self._held[name]

    def _rebuilt(self, tensor: Tensor) -> Tensor:
        """Return the condensed rows of a part of the mean, or raise `Unsupported`."""
        tensor, name = unwrap(tensor), f"part {len(self._sources)}"
        if tensor.ndim > 2:
            raise Unsupported("has a mean that is no table")
        if _is_alike_in_all_rows(tensor):
            return self._held["roots"] * tensor
        if not is_random(tensor):
            self._sources[name], self._held[name] = tensor, _holder(tensor.astype("float64"))
            self._columns.append(name)
            return self._held[name]
        op, scalar, inputs = core_op(tensor), scalar_op(tensor), tensor.owner.inputs
        if isinstance(scalar, ps.Add | ps.Sub | ps.Neg):
            return op(*map(self._rebuilt, inputs))
        if isinstance(scalar, ps.Mul | ps.TrueDiv):
            varying = [i for i, source in enumerate(inputs) if not _is_alike_in_all_rows(source)]
            if varying == [0] or (len(varying) == 1 and isinstance(scalar, ps.Mul)):
                return op(*(self._rebuilt(v) if i in varying else v for i, v in enumerate(inputs)))
        if isinstance(op, Dot) and inputs[0].ndim == inputs[1].ndim == 2:
            return self._rebuilt(inputs[0]) @ inputs[1]
        if (
            isinstance(op, INDEXING_OPS)
            and inputs[0].ndim == 2
            and indexed_axes(op, inputs[1:]) <= 1
        ):
            codes = op(pt.arange(inputs[0].shape[0])[:, None], *inputs[1:])[:, 0]
            return self._held["roots"] * inputs[0][self._add_codes(name, codes)]
        raise Unsupported("has a mean that is not linear in fixed columns")

    def refresh(self) -> None:
        """Read ``pm.Data`` again, if there is any."""
        if self._inputs.has_data:
            self._inputs.refresh()
            self._fill(np.inf)

    def _fill(self, most_share: float) -> None:
        values = self._inputs(self._start)
        mask = values["mask"] if "mask" in values else np.zeros(values["data"].shape, bool)
        table, n = np.zeros(mask.shape), len(mask)
        table[~mask] = values["observed"] if "mask" in values else values["data"].ravel()
        parts = [
            table,
            *(np.broadcast_to(values[k], (n, values[k].shape[1])) for k in self._columns),
        ]
        codes = {name: np.broadcast_to(values[name], n) for name in self._codes}
        gappy, complete = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(~mask.any(axis=1))
        cells = _combined([column[complete] for column in codes.values()], len(complete))
        groups = _combined([codes[k][complete] for k in _MATRIX_CODES if k in codes], len(complete))
        width = sum(part.shape[1] for part in parts)
        left = len(gappy) + cells.max(initial=-1) + 1 + np.bincount(groups).clip(0, width).sum()
        columns = np.hstack(parts)
        if most_share < np.inf and not (0 < left <= most_share * n and np.isfinite(columns).all()):
            raise Unsupported("would not shrink")

        rows, counts, origins = _condensed_rows(columns[complete], cells, groups)
        rows, counts = np.vstack([columns[gappy], rows]), np.r_[np.ones(len(gappy)), counts]
        origins = np.r_[gappy, complete[origins]]
        table, *parts = np.hsplit(rows, np.cumsum([part.shape[1] for part in parts[:-1]]))
        mask = mask[origins]
        filled = {"data": table, "observed": table[~mask], "mask": mask}
        filled |= {"counts": counts, "roots": np.sqrt(counts)[:, None]}
        filled |= {name: column[origins] for name, column in codes.items()}
        filled.update(zip(self._columns, parts, strict=True))
        for name, holder in self._held.items():
            holder.set_value(np.array(filled[name], holder.dtype, order="C"))


def _holder(like: Tensor) -> Tensor:
    """Return a shared variable for any number of rows, in double precision if it is real."""
    shape = (None, *like.type.shape[1:])
    dtype = "bool" if like.dtype == "bool" else "int64" if "int" in like.dtype else "float64"
    return pytensor.shared(np.zeros([size or 0 for size in shape], dtype), shape=shape)


def _combined(codes: list[Indices], n: int) -> Indices:
    """Number the combinations of some codes from 0."""
    combined = np.zeros(n, np.int64)
    for column in codes:
        _, column = np.unique(column, return_inverse=True)
        _, combined = np.unique(combined * n + column, return_inverse=True)
    return combined


def _condensed_rows(rows: Array, cells: Indices, groups: Indices) -> tuple[Array, Array, Indices]:
    """Return the new rows, their counts, and for each an old row that has the same codes."""
    _, firsts, counts = np.unique(cells, return_index=True, return_counts=True)
    means = np.column_stack([np.bincount(cells, column) for column in rows.T]) / counts[:, None]
    parts, origins = [np.sqrt(counts)[:, None] * means], [firsts]
    for group in np.unique(groups):
        positions = np.flatnonzero(groups == group)
        parts.append(np.linalg.qr(rows[positions] - means[cells[positions]], mode="r"))
        origins.append(np.full(len(parts[-1]), positions[0]))
    rows = np.vstack(parts)
    return rows, np.r_[counts, np.zeros(len(rows) - len(counts))], np.concatenate(origins)
