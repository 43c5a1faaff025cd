"""The checked data of `learn_graph`, and what it asks of a prior, a likelihood and a design."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.linalg import helmert

from pymc_graphs.backend.aliases import TableLike, Tensor
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.study.columns import Arguments, Factor, Source
from pymc_graphs.tables.audit import Weaknesses
from pymc_graphs.tables.reading import Table, warn_of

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
    # The expected sign of each pair's indirect correlation, where a pilot has run.
    signs: Array | None = None
    # A typical node's variance, over its variance given the others.
    inflation: float = 1.0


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
    # What a row tells of an edge, as a share of what a whole normal row would.
    information: float = 1.0
    # The same of the population's edge, which is less where individuals vary.
    row_worth: float = 1.0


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


class RowSet(NamedTuple):
    """Rows for a likelihood to observe, with their mean and covariance."""

    name: str
    rows: Mask
    dims: tuple[str, ...]
    mean: Tensor
    covariance: Tensor
    # What those two were made of, for a likelihood that observes the rows in parts.
    terms: Mean
    matrix: Tensor


# The checked data of `learn_graph`, and what it asks of a prior, a likelihood and a design.


# The name of the matrix, for each kind of graph.
KINDS = {"precision": "omega", "covariance": "sigma"}
# The stack level of the user's call, as seen from a function that `learn_graph` calls.
DEPTH = 3
# The fewest rows from which a design lets a network be learned.
FEWEST_ROWS = 5
# A typical row's weight is about 1.
_NEGLIGIBLE_WEIGHT = 0.01


@dataclass(frozen=True)
class Study:
    """The rows that hold a value, and all that is known about them."""

    prior: Prior
    kind: str
    likelihood: Likelihood
    # If ``n`` is given, the covariance matrix of that many rows.
    rows: Array
    nodes: list[Hashable]
    labels: np.ndarray
    # A scalar or a matrix.
    pi: Array | None = None
    n: int | None = None
    # Whether subjects, studies and the lags of groups may differ.
    varying: bool = True
    communities: bool = False
    # If there are several matrices, ``rows`` is a rough mean of them, and ``n`` their total size.
    studies: Studies | None = None
    # The warnings that were issued while matrices were read.
    notes: tuple[str, ...] = ()
    # The nodes' columns with their empty rows, for the audit. A matrix has none.
    table: Table | None = None
    # The designs that were read, which filled the fields below.
    designs: tuple[Design, ...] = ()
    exposure: Array | None = None
    # In each group these sum to its effective size.
    weights: Array | None = None
    groups: Factor | None = None
    # With dummies in place of categories.
    covariates: pd.DataFrame | None = None
    # The numbers along which the means may drift, and which of them get a trend in any case.
    clocks: tuple[pd.DataFrame, list[str]] | None = None
    # The covariates and the trends, as they enter the model.
    effects: tuple[Effects, ...] = ()
    subjects: Factor | None = None
    # For each lag and row, the position of the row that many steps before; -1 if any is lacking.
    previous: Indices | None = None
    # The rows' positions by subject and time.
    order: Indices | None = None

    @property
    def name(self) -> str:
        return KINDS[self.kind]

    @property
    def has_one_mean(self) -> bool:
        """Whether all rows of a group have one mean, in the units of the data."""
        return not self.likelihood.has_link and self.has_one_centre

    @property
    def has_one_centre(self) -> bool:
        """Whether all rows of a group have one mean, be it only that of their latent rows."""
        return not self.effects and self.subjects is None and self.previous is None

    @property
    def is_plain(self) -> bool:
        return self.has_one_mean and self.groups is None and self.weights is None

    @property
    def reduces_to_scatter(self) -> bool:
        """Whether these are rows whose mean and scatter matrix say all that they do."""
        is_complete = self.n is None and not np.isnan(self.rows).any()
        return is_complete and self.is_plain and self.likelihood.reduces_to_scatter

    @property
    def has_individuals(self) -> bool:
        return self.varying and self.subjects is not None

    @property
    def is_series(self) -> bool:
        """Whether the rows need a `Series`, as no ``pm.MvNormal`` can describe them as quickly."""
        if self.weights is not None:
            return not self.likelihood.reduces_to_scatter or bool(np.isnan(self.rows).any())
        return self.previous is not None or (self.has_individuals and self.likelihood.takes_lags)

    @property
    def units(self) -> Units:
        subjects, groups = self.subjects, self.groups
        assert subjects is not None
        of_subjects = np.zeros(len(subjects.labels), np.int64)
        if groups is not None:
            of_subjects[subjects.codes] = groups.codes
            if np.any(of_subjects[subjects.codes] != groups.codes):
                count = len(groups.labels)
                grid = np.tile(np.arange(count), (len(of_subjects), 1))
                return Units(
                    (subjects.dim, groups.dim), count * subjects.codes + groups.codes, grid
                )
        return Units((subjects.dim,), subjects.codes, of_subjects)

    @property
    def mean_dims(self) -> tuple[str, ...]:
        return ("node",) if self.groups is None else (self.groups.dim, "node")

    @property
    def modelled(self) -> Mask:
        """Which rows have the main matrix as their own: under lags, those that have them all."""
        return np.ones(len(self.rows), bool) if self.previous is None else self.previous[0] >= 0

    @property
    def models_first_rows(self) -> bool:
        """Whether the rows that lack a lag need a law, and are not taken as given.

        They do if they tell of a subject's mean or of where a trend starts, or have latent cells.
        """
        first = self.rows[~self.modelled]
        shows_trend = self.clocks is not None and len(first) >= FEWEST_ROWS
        is_latent = self.likelihood.uses_ranks or bool(np.isnan(first).any())
        return len(first) > 0 and (self.subjects is not None or shows_trend or is_latent)

    @property
    def row_weights(self) -> Array:
        """The survey weights, or else 1 for each row."""
        return np.ones(len(self.rows)) if self.weights is None else self.weights

    @property
    def counted(self) -> Mask:
        """Which rows have weight enough for their faults to matter."""
        return self.row_weights > _NEGLIGIBLE_WEIGHT

    @property
    def membership(self) -> Array:
        """A column of zeros and ones for each group; without groups, one of ones."""
        if self.groups is None:
            return np.ones((len(self.rows), 1))
        return 1.0 * (self.groups.codes[:, None] == np.arange(len(self.groups.labels)))

    @property
    def contrasts(self) -> Array:
        """A row for each group, and orthonormal columns that each sum to zero."""
        return helmert(1 if self.groups is None else len(self.groups.labels)).T

    def contrasted(self, design: Array) -> Array:
        """Return the design times each contrast of its rows' groups, side by side."""
        products = (self.membership @ self.contrasts)[:, :, None] * design[:, None]
        return products.reshape(len(design), -1)

    @property
    def shared_regressors(self) -> Array:
        """The groups' intercepts, and the regressors with one slope for all groups."""
        return np.hstack([self.membership, *(effects.table for effects in self.effects)])

    @property
    def regressors(self) -> Array:
        """With slopes for each group too, if every group has rows enough for least squares."""
        shared, membership = self.shared_regressors, self.membership
        slopes = shared[:, membership.shape[1] :]
        sizes = self.row_weights @ membership
        if sizes.min() < FEWEST_ROWS + 2 * slopes.shape[1]:
            return shared
        return np.hstack([shared, self.contrasted(slopes)])

    def column_means(self, values: Array, by_group: bool = False) -> Array:
        """Return the weighted means of the observed cells, or a row of them for each group."""
        weights = self.row_weights
        if by_group and self.groups is not None:
            weights = self.membership.T * weights
        with np.errstate(invalid="ignore"):
            return weights @ np.nan_to_num(values) / (weights @ ~np.isnan(values))

    def column_spreads(self, values: Array) -> Array:
        return np.sqrt(self.column_means((values - self.column_means(values)) ** 2))

    def as_covariance(self, matrix: Tensor) -> Tensor:
        return pt.linalg.inv(matrix) if self.kind == "precision" else matrix

    def as_precision(self, matrix: Tensor) -> Tensor:
        return matrix if self.kind == "precision" else pt.linalg.inv(matrix)


def noted(study: Study, notes: Sequence[str], depth: int = 1) -> Study:
    """Issue warnings about the table, and keep their texts with it.

    The caller is ``depth`` calls below a function that `learn_graph` calls.
    """
    assert study.table is not None
    warn_of(notes, DEPTH + depth + 1)
    return replace(study, table=replace(study.table, notes=(*study.table.notes, *notes)))


class Prior(ABC):
    """A value of ``prior``."""

    name: str
    # The names of its hyperparameters, which no dimension may take.
    variables: tuple[str, ...] = ()
    # The kinds of graph that it serves, and those for which a pilot run sets its scale.
    kinds: tuple[str, ...] = ("precision",)
    piloted_kinds: tuple[str, ...] = ()
    # Whether it is a spike and slab with a point mass, whose sweep the pilot then shares.
    has_point_mass = False
    # Whether edges have probabilities. Then it takes ``pi``.
    has_edges = False

    @abstractmethod
    def declare(self, study: Study, network: Network) -> Tensor:
        """Declare the matrix and its hyperpriors, and return the matrix."""

    def check_communities(self, has_pi: bool) -> None:
        """Refuse ``communities=True`` unless they can have parameters of their own."""
        if not self.has_edges:
            raise ValueError(
                f"communities need edges with probabilities, which prior={self.name!r} does not "
                "have. Use prior='spike_slab'."
            )

    def attributes(self, level: Level) -> dict[str, float]:
        """Return the settings that it took from the data, for the trace to record."""
        return {}


class Likelihood(ABC):
    """A value of ``likelihood``. The defaults suit measurements that are observed directly."""

    name: str
    # The names of the variables that it adds, which no dimension may take.
    variables: tuple[str, ...] = ()
    # The faults in a table that the audit should report.
    weaknesses = Weaknesses()
    # The designs that it goes with, beside those that name it themselves.
    goes_with: tuple[str, ...] = ()
    # Whether it sees only the order within each column, and so takes ordered categories.
    uses_ranks = False
    # Whether the mean and the matrix have units other than the data's, as log rates do.
    has_link = False
    # Whether a row has a density only given a latent row of its own, which `az.loo` cannot use.
    has_latent_rows = False
    # Whether the scatter matrix of complete rows says all that they do.
    reduces_to_scatter = False
    # Whether the rows are Student t, with the parameter ``nu``.
    has_tails = False
    # Whether a `Series` can hold its rows, as lags and weights need.
    takes_lags = True
    takes_exposure = False
    # The prior standard deviations of the means, in spreads of the working values. The intercept's
    # is None if there is no intercept.
    intercept_width: float | None = 100.0
    slope_width = 20.0
    # How many different values a column needs in a group, and whether a group has its own scale.
    fewest_values = 2
    scales_by_group = True

    def check(self, study: Study) -> None:
        """Refuse rows that it cannot describe."""
        return None

    def working_values(self, study: Study) -> Array:
        """Return stand-ins for the normal rows behind the data, from which sizes are measured."""
        return study.rows

    def nuisances(self, study: Study) -> list[Array]:
        """Return regressors that explain part of the working values, but are not in the model."""
        return []

    def information(self, study: Study) -> Array:
        """Return what an observed cell of each column tells of its normal value, from 0 to 1."""
        return np.ones(len(study.nodes))

    def resize(self, study: Study, sizes: Sizes) -> Sizes:
        """Allow for what the working values fail to show."""
        return sizes

    def declare_parameters(self) -> dict[str, Tensor]:
        """Declare the parameters that all blocks of rows share. The trace stores them."""
        return {}

    @abstractmethod
    def observe(self, study: Study, block: RowSet, parameters: dict[str, Tensor]) -> None:
        """Declare a block of rows. `learn_graph` stores what is declared here if it is small."""


class Design:
    """An argument that describes the rows. Its methods run in this order, and may do nothing."""

    name: str
    # The names of the variables and dimensions that it adds, which no other dimension may take.
    variables: tuple[str, ...] = ()
    # Whether a row without values is ordinary, as a skipped prompt in a diary is.
    expects_empty_rows = False
    # The likelihoods and the designs that it goes with. A pair that neither declares is refused.
    goes_with: tuple[str, ...] = ()
    # Why its model has no log likelihood for each row, if it has none.
    without_log_likelihood: str | None = None

    @property
    def argument(self) -> str:
        """The argument that asks for it, as a message names it."""
        return self.name

    def is_asked_for(self, arguments: Arguments) -> bool:
        return self.name in arguments.given

    def check_arguments(self, arguments: Arguments) -> None:
        """Refuse values that make no sense. This runs even if the design was not asked for."""

    def declared(self, arguments: Arguments) -> tuple[str, ...]:
        """Return what it goes with under these arguments."""
        return self.goes_with

    def refusal(self, others: list[str], likelihoods: str) -> str:
        """Say that it cannot go with these ``others``. It does go with the ``likelihoods``."""
        return f"{self.argument} cannot go with {' or '.join(others)}. Leave out one or the other."

    def read_data(self, data: TableLike, arguments: Arguments) -> dict[str, Any] | None:
        """Return fields of the `Study` if the data are no rows, and are this design's to read."""
        return None

    def kept_rows(self, table: pd.DataFrame) -> Mask:
        """Return the rows that count at all, given its argument as a table."""
        return np.ones(len(table), bool)

    def read(self, study: Study, source: Source) -> Study | None:
        """Return the study with the argument read into it; None if it asks for nothing."""
        return study

    def settle(self, study: Study) -> Study:
        """Check and finish what was read, now that the other designs are known."""
        return study

    def measure(self, study: Study, fit: Fit) -> Fit:
        """Measure what it adds to the model, and take that out of the residuals."""
        return fit

    def resize(self, study: Study, level: Level, residuals: Array) -> Level:
        """Adapt the main network's level, which was measured on all the residuals together."""
        return level

    def coords(self, study: Study) -> Coords:
        return {}

    def observe(self, study: Study, matrix: Tensor) -> bool:
        """Declare the data without a mean and rows, if it can. Tell whether it did."""
        return False

    def declare_mean(self, study: Study, sizes: Sizes, mean: Mean) -> Mean:
        """Add its terms to the mean."""
        return mean

    def declare_block(self, study: Study, sizes: Sizes, block: RowSet) -> RowSet:
        """Change the mean or the covariance of the rows, unless they are a `Series`."""
        return block
