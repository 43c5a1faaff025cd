"""What the model of `learn_graph` is built from: the checked data, and the priors' units."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

NODES = ("node", "node_")


class Factor(NamedTuple):
    """The group or the subject of each row, as a position in ``labels``."""

    dim: str
    labels: list[Any]
    codes: np.ndarray

    def first(self, values: np.ndarray) -> np.ndarray:
        """Return, for each label, the values in its first row."""
        return values[np.unique(self.codes, return_index=True)[1]]

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return, for each label, the means of its observed cells."""
        return pd.DataFrame(values).groupby(self.codes).mean().to_numpy()


@dataclass(frozen=True)
class Study:
    """The rows that hold a value, and all that is known about them."""

    prior: str
    kind: str
    likelihood: str
    # If ``n`` is given, the covariance matrix of that many rows.
    rows: np.ndarray
    nodes: list[Hashable]
    labels: np.ndarray
    n: int | None = None
    # A scalar or a matrix.
    pi: np.ndarray | None = None
    # Centred, with dummies in place of categories.
    covariates: pd.DataFrame | None = None
    groups: Factor | None = None
    subjects: Factor | None = None
    # For each lag and row, the position of the row that many steps before; -1 if any is lacking.
    previous: np.ndarray | None = None
    exposure: np.ndarray | None = None

    @property
    def name(self) -> str:
        return "omega" if self.kind == "precision" else "sigma"

    @property
    def has_one_mean(self) -> bool:
        """Whether all rows of a group have one mean."""
        others = self.covariates, self.subjects, self.previous, self.exposure
        return all(part is None for part in others)

    @property
    def is_plain(self) -> bool:
        return self.has_one_mean and self.groups is None

    @property
    def modelled(self) -> np.ndarray:
        """Which rows have the main matrix as their own: under lags, those that have them all."""
        return np.ones(len(self.rows), bool) if self.previous is None else self.previous[0] >= 0

    @property
    def membership(self) -> np.ndarray:
        """A column of zeros and ones for each group; without groups, one of ones."""
        if self.groups is None:
            return np.ones((len(self.rows), 1))
        return np.eye(len(self.groups.labels))[self.groups.codes]

    def split(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a design's part for the subjects, and what is left of it for the rows.

        A column that varies within a subject goes to the rows, less its mean.
        """
        assert self.subjects is not None
        between = self.subjects.first(design)
        constant = (between[self.subjects.codes] == design).all(axis=0)
        between = np.where(constant, between, design.mean(axis=0))
        return between, design - between[self.subjects.codes]


class Level(NamedTuple):
    """A rough view of one network: within subjects, or between them."""

    # The prior's scale, and the number of rows that a matrix learns from.
    scale: np.ndarray
    n: float
    # The number of edges, and the sum of their squared partial correlations.
    edges: float = 0.0
    squares: float = 0.0


@dataclass(frozen=True)
class Sizes:
    """Rough estimates that set the units of the priors."""

    # The columns' means, with a row for each group if there are any, and their spreads.
    centre: np.ndarray
    spread: np.ndarray
    within: Level
    between: Level | None = None
    # The spreads within subjects. With lags, ``lagged.scale`` is each coefficient's unit.
    unlagged: np.ndarray | None = None
    lagged: Level | None = None
