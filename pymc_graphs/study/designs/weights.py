"""``weights``: survey weights, by which each row's log likelihood is multiplied.

They are scaled to sum to Kish's effective size. For complete normal rows the likelihood is that of
a weighted scatter matrix, once the means and slopes are integrated out. Other rows are a `Series`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.study.columns import Source, check_complete
from pymc_graphs.study.designs.covariates import unexplained
from pymc_graphs.study.designs.matrix import observe_scatter
from pymc_graphs.study.study import FEWEST_ROWS, Design, Study, noted
from pymc_graphs.tables.reading import read_cells

_REPEAT = (
    "If they count identical rows, leave out weights, and repeat and shuffle the rows: "
    "data.loc[data.index.repeat(counts)].sample(frac=1)."
)
# Rows that are all different are no sample if it would hold this many identical pairs.
_MANY_TWINS = 5.0


class Weights(Design):
    name = "weights"
    goes_with = ("normal", "student_t", "copula", "by", "covariates")
    without_log_likelihood = (
        "Weighted rows have no log likelihood each. Leave out weights, or that."
    )

    def refusal(self, others: list[str], likelihoods: str) -> str:
        return (
            f"{super().refusal(others, likelihoods)} To adjust without weights, pass the variables "
            "that they were made from as covariates."
        )

    def kept_rows(self, table: pd.DataFrame) -> Mask:
        """A missing weight is refused later."""
        values = read_cells(table, "weights").values
        if values.shape[1] != 1 or np.any(values < 0) or not np.any(values > 0):
            raise ValueError("weights must be one column of numbers, none negative and not all 0.")
        return values[:, 0] != 0

    def read(self, study: Study, source: Source) -> Study:
        """Scale each group's weights to its own effective size."""
        table = source.filled_part(self.name)
        check_complete(self.name, table)
        given = read_cells(table, self.name).values[:, 0]
        weights, groups = given / given.max(), study.membership
        sums, squares = weights @ groups, np.maximum(weights**2 @ groups, 1e-300)
        are_counts = _look_like_counts(study, given)
        if (size := np.min(sums**2 / squares)) < FEWEST_ROWS + _regressors(study):
            trim = "Trim the largest, as with weights.clip(upper=weights.quantile(0.95))."
            raise ValueError(
                f"weights are so uneven that the rows are worth only {size:.1f}. "
                f"{_REPEAT if are_counts else trim}"
            )
        weights = weights * (groups @ (sums / squares))
        if are_counts:
            note = (
                f"weights are whole numbers that add up to {given.sum():.0f}, but as survey "
                f"weights they make the rows worth only {weights.sum():.0f}, which loses edges. "
                f"{_REPEAT} If they are survey weights, divide them by their sum, which ends this "
                "warning."
            )
            study = noted(study, [note])
        return replace(study, weights=weights)

    def observe(self, study: Study, matrix: Tensor) -> bool:
        if study.is_series:
            return False
        weights, groups, design = study.weights, study.membership, study.regressors
        assert weights is not None
        roots = np.sqrt(weights)[:, None]
        errors = unexplained(roots * study.rows, roots * design)
        scatters = np.array([errors[rows > 0].T @ errors[rows > 0] for rows in groups.T])
        sizes = weights @ groups
        counts = sizes * (1.0 - design.shape[1] / sizes.sum())
        alone = 0 if study.groups is None else slice(None)
        observe_scatter(study, matrix, counts[alone], scatters[alone])
        if study.has_one_mean:
            means = groups.T * weights @ study.rows / sizes[:, None]
            pm.Data(f"{study.name}__centre", means[alone], dims=study.mean_dims)
        return True


def _regressors(study: Study) -> int:
    return study.membership.shape[1] + (
        0 if study.covariates is None else study.covariates.shape[1]
    )


def _look_like_counts(study: Study, weights: Array) -> bool:
    """Counts are whole, and their rows all differ. They start at 1, or the answers are few."""
    if np.any(weights % 1) or weights.max() == 1:
        return False
    others = [] if study.covariates is None else [study.covariates]
    table = pd.DataFrame(np.hstack([study.rows, study.membership.argmax(axis=1)[:, None], *others]))
    if table.duplicated().any():
        return False
    chances = [np.sum(table[j].value_counts(normalize=True, dropna=False) ** 2) for j in table]
    return bool(weights.min() == 1 or len(table) ** 2 / 2 * np.prod(chances) > _MANY_TWINS)
