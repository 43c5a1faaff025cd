"""``n``: a published covariance or correlation matrix, in place of the rows."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.memory import check_memory
from pymc_graphs.distributions.scatter import ScatterMatrix
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.modes.pilot import run_pilot_on_matrix
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.members import as_members
from pymc_graphs.study.parts import Level, Sizes
from pymc_graphs.study.study import Design, Likelihood, Study
from pymc_graphs.tables.checks import check_count, check_square, semidefinite_rank
from pymc_graphs.tables.labels import is_numbered, positions
from pymc_graphs.tables.matrices import reliabilities_note, unrounded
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
    """Return the matrix, its nodes and ``n``, all checked, and the texts of any warnings."""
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
    if not np.all(matrix.diagonal() > 0):
        raise ValueError(f"{name} needs a positive diagonal. For correlations, fill it with 1.")
    rank, note = semidefinite_rank(name, matrix), reliabilities_note(matrix)
    matrix, notes = 0.5 * (matrix + matrix.T), [] if note is None else [note]
    if rank is not None:
        return matrix, nodes, n, notes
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
    return near, nodes, n, notes


def measure_matrix(study: Study) -> Sizes:
    assert study.n is not None
    spread = np.sqrt(study.rows.diagonal())
    level = Level(spread, study.n)
    if study.kind in study.prior.piloted_kinds:
        scale, edges, squares = run_pilot_on_matrix(study.rows, study.n, study.prior.has_point_mass)
        level = Level(scale, study.n, edges, squares)
    if study.studies is not None and study.varying:
        level = as_members(level, study.studies.sizes)
    return Sizes(np.zeros(len(spread)), spread, level)


def observe_scatter(study: Study, matrix: Tensor, n: float | Array, scatter: Array) -> None:
    if study.kind == "precision":
        ScatterMatrix("S", n, tau=matrix, observed=scatter)
    else:
        ScatterMatrix("S", n, cov=matrix, observed=scatter)
