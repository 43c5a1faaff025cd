"""What the priors, likelihoods and designs hand to each other."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.study.columns import Factor

NODES = ("node", "node_")
# The labels of a model's dimensions.
Coords = dict[str, Collection[Hashable]]


class Level(NamedTuple):
    """A rough view of one network: within subjects, or between them."""

    # The prior's scale, and the number of rows that a matrix learns from.
    scale: Array
    n: float
    # The number of edges, and the sum of their squared partial correlations.
    edges: float = 0.0
    squares: float = 0.0


class Fit(NamedTuple):
    """A least squares fit of the working values, which each design may carry further."""

    values: Array
    spread: Array
    # These leave out the subjects' own intercepts.
    fitted: Array
    residuals: Array
    # The spreads of the residuals before any lags were taken out.
    unlagged: Array | None = None
    between: Level | None = None
    lagged: Level | None = None


class Sizes(NamedTuple):
    """Rough estimates that set the units of the priors."""

    # The columns' means, with a row for each group if there are any, and their spreads.
    centre: Array
    spread: Array
    within: Level
    between: Level | None = None
    # The spreads within subjects. With lags, ``lagged.scale`` is each coefficient's unit.
    unlagged: Array | None = None
    lagged: Level | None = None


class Network(NamedTuple):
    """A matrix for a prior to declare, or one for each group."""

    name: str
    level: Level
    groups: Factor | None = None
    # The edges' prior probability, a scalar or a matrix, unless it is to be learned.
    pi: Array | None = None
    # The ending of its hyperparameters' names.
    suffix: str = ""
    # If there are communities, whether each two nodes are in the same one.
    together: Tensor | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return NODES if self.groups is None else (self.groups.dim, *NODES)


class Units(NamedTuple):
    """Whatever has a network of its own: each subject, or each subject in each group."""

    dims: tuple[str, ...]
    # The flat place of each row's unit, and the group of each unit.
    codes: Indices
    groups: Indices


class Studies(NamedTuple):
    """Published matrices. One has NaN in the row and the column of a node that it lacks."""

    labels: list[Hashable]
    matrices: Array
    sizes: Indices


class Effects(NamedTuple):
    """Centred regressors, whose slopes are the variable ``name`` along the dimension ``dim``."""

    name: str
    dim: str
    table: pd.DataFrame
    # The prior standard deviation of each column's slopes, in spreads of the working values.
    widths: Array
    is_trend: bool = False


class Regression(NamedTuple):
    design: Array
    coefficients: Tensor
    # The free variable that the coefficients are, but for a constant.
    name: str
    # Whether lags are measured from this term. They pass on the effects of any other.
    is_trend: bool = False


@dataclass(frozen=True)
class Mean:
    """The terms of the rows' mean, without lags."""

    regressions: tuple[Regression, ...] = ()
    # The subjects' means, and the subject of each row.
    subjects: tuple[Tensor, Indices] | None = None
    # The design by which the same coefficients give the subjects' expected means.
    between: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def of_subjects(self, rows: Mask | EllipsisType) -> Tensor | None:
        if self.subjects is None:
            return None
        means, codes = self.subjects
        return means[codes[rows]]

    def of(self, rows: Mask | EllipsisType) -> Tensor | None:
        """Return the mean of these rows; None if it has no term."""
        total = self.of_subjects(rows)
        for design, coefficients, *_ in self.regressions:
            if design.any():
                is_intercept = coefficients.ndim == 1
                term = coefficients if is_intercept else pt.dot(design[rows], coefficients)
                total = term if total is None else total + term
        return total


class Block(NamedTuple):
    """Rows for a likelihood to observe, with their mean and covariance."""

    name: str
    rows: Mask
    dims: tuple[str, ...]
    mean: Tensor
    covariance: Tensor
    # What those two were made of, for a likelihood that observes the rows in parts.
    terms: Mean
    matrix: Tensor
