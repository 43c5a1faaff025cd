"""``n``: a published covariance or correlation matrix, in place of the rows."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.memory import check_memory
from pymc_graphs.distributions.scatter import ScatterMatrix
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.members import as_members
from pymc_graphs.study.parts import Sizes
from pymc_graphs.study.sizes import measure_covariance
from pymc_graphs.study.study import Design, Likelihood, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.checks import check_count, check_square, semidefinite_rank
from pymc_graphs.tables.labels import is_numbered, positions
from pymc_graphs.tables.matrices import diagonal_note, unrounded
from pymc_graphs.tables.reading import read_cells


class Matrix(Design):
    """With no rows to describe, the functions below replace the stages that work on rows."""

    name = "n"

    def check_arguments(self, arguments: Arguments, likelihood: Likelihood) -> None:
        others = [name for name in arguments.given if name != self.name]
        if not likelihood.reduces_to_scatter:
            others.append(f"likelihood={likelihood.name!r}")
        if arguments.n is not None and others:
            raise ValueError(
                "n says that data is a covariance or correlation matrix, but "
                f"{' and '.join(others)} needs the rows. Pass the rows and leave out n, or leave "
                "that out."
            )


def read_matrix(frame: pd.DataFrame, n: int) -> tuple[Array, list[Hashable], int, list[str]]:
    """Return the matrix, its nodes and ``n``, all checked, and the texts of any warnings.

    A node that was not measured has NaN in its row and its column.
    """
    n = check_count("n", n, 3)
    table, name = read_cells(frame), "With n, data"
    check_square(name, table.values)
    p = check_count("The number of columns of data", len(table.columns), 2)
    check_memory(p)
    nodes, values = list(table.columns), table.values
    if not is_numbered(table.index) and nodes != list(range(p)):
        index = table.index.map(str) if isinstance(nodes[0], str) else table.index
        values = values[positions("its rows", index, nodes, "data's columns")]
    # Papers often print one triangle.
    matrix = np.where(np.isnan(values), values.T, values)
    is_measured = (~np.isnan(matrix) & ~np.eye(p, dtype=bool)).any(axis=1)
    check_count("The number of columns of data that have entries", int(is_measured.sum()), 2)
    block, whole = np.ix_(is_measured, is_measured), np.full((p, p), np.nan)
    whole[block], notes = _checked(name, matrix[block])
    return whole, nodes, n, notes


def require_measured(matrices: Array, nodes: list[Hashable]) -> None:
    """Refuse a node that none of a stack of matrices has."""
    if (is_absent := np.isnan(matrices.diagonal(axis1=1, axis2=2)).all(axis=0)).any():
        raise ValueError(
            f"With n, data has no entries for the {named('node', pd.Index(nodes)[is_absent])}. "
            "Drop the row and the column of what is named."
        )


def _checked(name: str, matrix: Array) -> tuple[Array, list[str]]:
    if not np.all(matrix.diagonal() > 0):
        raise ValueError(
            f"{name} needs a positive diagonal. If the other entries are plain correlations, fill "
            "it with 1. If they are partial correlations, as those of a published network are, do "
            "not: pass np.linalg.inv(np.eye(len(partial)) - np.nan_to_num(partial)), with the "
            "whole matrix and 0 on its diagonal."
        )
    rank, note = semidefinite_rank(name, matrix), diagonal_note(matrix)
    matrix, notes = 0.5 * (matrix + matrix.T), [] if note is None else [note]
    if rank is not None:
        return matrix, notes
    smallest = f"its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.2g}"
    if (near := unrounded(matrix)) is None:
        cause = note or (
            "Pairwise deletion, polychoric correlations or a misprint can do that. Check the "
            "entries, and use more digits or the rows themselves."
        )
        raise ValueError(f"{name} must be positive semidefinite, but {smallest}. {cause}")
    notes.append(
        f"The matrix is not positive definite: {smallest}. Rounding explains that, so the nearest "
        f"valid matrix is used, which differs by at most {np.abs(near - matrix).max():.1g}. Weak "
        "edges may depend on the lost digits, so use more of them if you can."
    )
    return near, notes


def measure_matrix(study: Study) -> Sizes:
    assert study.n is not None
    spread = np.sqrt(study.rows.diagonal())
    level = measure_covariance(study, study.rows, study.n)
    if study.studies is not None and study.varying:
        level = as_members(level, study.studies.sizes)
    return Sizes(np.zeros(len(spread)), spread, level)


def observe_scatter(study: Study, matrix: Tensor, n: float | Array, scatter: Array) -> None:
    if study.kind == "precision":
        ScatterMatrix("S", n, tau=matrix, observed=scatter)
    else:
        ScatterMatrix("S", n, cov=matrix, observed=scatter)
