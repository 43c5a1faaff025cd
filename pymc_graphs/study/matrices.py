"""Several published matrices: a network for each study, about that of their population."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_graphs.backend.aliases import TableLike, Tensor
from pymc_graphs.distributions.scatter import ScatterMatrix
from pymc_graphs.distributions.varying import VaryingPrecision
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.designs.matrix import read_matrix, require_measured
from pymc_graphs.study.members import declare_likeness, declare_members
from pymc_graphs.study.parts import NODES, Studies
from pymc_graphs.study.study import Study
from pymc_graphs.tables.audit.findings import shown
from pymc_graphs.tables.reading import as_frame

# The prior spread of a study's log scales about its own standard deviations. It is wide beside
# their sampling error, so that the equal diagonals of correlation matrices count for nothing.
_SCALE_WIDTH = 0.2


def holds_matrices(data: TableLike) -> bool:
    if isinstance(data, np.ndarray):
        return data.ndim == 3
    parts = list(data.values()) if isinstance(data, Mapping) else data
    return isinstance(parts, list | tuple) and bool(parts) and np.ndim(parts[0]) == 2


def read_matrices(data: TableLike, n: Any) -> tuple[Studies, list[Hashable], list[str]]:
    """Return the studies, all nodes that any of them has, and the texts of any warnings."""
    frames = dict(data) if isinstance(data, Mapping) else dict(enumerate(data))
    if len(frames) < 2:
        raise ValueError("data lists only one matrix. Pass it by itself, with one number as n.")
    parts, notes = [], []
    for (label, frame), size in zip(frames.items(), _sizes(list(frames), n), strict=True):
        try:
            matrix, names, size, texts = read_matrix(as_frame(frame), size)
        except ValueError as error:
            raise ValueError(f"In the study {shown(label)}: {error}") from None
        parts.append((matrix, names, size))
        notes += [f"In the study {shown(label)}: {text}" for text in texts]
    nodes = list(dict.fromkeys(node for _, names, _ in parts for node in names))
    if any(names == list(range(len(names))) != nodes for _, names, _ in parts):
        raise ValueError(
            "The matrices differ in their nodes, and some do not name them. Pass each as a "
            "DataFrame with the nodes' names."
        )
    matrices = np.full((len(parts), len(nodes), len(nodes)), np.nan)
    for stacked, (matrix, names, _) in zip(matrices, parts, strict=True):
        places = pd.Index(nodes).get_indexer(names)
        stacked[np.ix_(places, places)] = matrix
    require_measured(matrices, nodes)
    are_numbers = all(isinstance(label, int | np.integer) for label in frames)
    labels: list[Hashable] = list(frames) if are_numbers else list(map(str, frames))
    return Studies(labels, matrices, np.array([size for _, _, size in parts])), nodes, notes


def _sizes(labels: list[Hashable], n: Any) -> list[int]:
    if isinstance(n, Mapping | pd.Series) and set(n.keys()) == set(labels):
        return [n[label] for label in labels]
    if isinstance(n, Sequence | np.ndarray) and np.shape(n) == (len(labels),):
        return list(n)
    raise ValueError(
        f"data holds {len(labels)} matrices, so n must give the size of each: as a list in their "
        f"order, or as a dictionary with the same keys; got {n!r}."
    )


def _relative_scales(studies: Studies) -> tuple[Array, Array]:
    """Return each node's typical standard deviation, and the log of each study's beside that."""
    logs = 0.5 * np.log(studies.matrices.diagonal(axis1=1, axis2=2))
    return np.exp(np.nanmean(logs, axis=0)), np.nan_to_num(logs - np.nanmean(logs, axis=0))


def pooled_matrix(studies: Studies) -> Array:
    """Return a rough covariance matrix of all studies, which gives the priors their units."""
    typical, logs = _relative_scales(studies)
    spreads = typical * np.exp(logs)
    correlations = studies.matrices / (spreads[:, :, None] * spreads[:, None, :])
    weights = studies.sizes[:, None, None] * ~np.isnan(correlations)
    mean = np.sum(weights * np.nan_to_num(correlations), axis=0) / weights.sum(axis=0).clip(1)
    values, vectors = np.linalg.eigh(mean)
    if np.isnan(correlations).any():  # then the mean need not be positive definite
        mean = (vectors * values.clip(0.05)) @ vectors.T
    return mean * np.outer(typical, typical)


def observe_studies(study: Study, matrix: Tensor) -> None:
    studies, centre = study.studies, study.as_precision(matrix)
    assert studies is not None
    _, logs = _relative_scales(studies)
    if study.varying:
        nu = declare_likeness(len(study.nodes))
        scales = pm.LogNormal("scale_subject", logs, _SCALE_WIDTH, dims=("study", "node"))
        precisions = declare_members(centre, scales, nu, ("study",))
        VaryingPrecision("omega_new", centre, nu, dims=NODES)
    else:
        precisions = centre * np.exp(-logs)[:, :, None] * np.exp(-logs)[:, None, :]
    counts = studies.sizes - 1
    scatters = counts[:, None, None] * studies.matrices
    ScatterMatrix("S", counts, tau=precisions, observed=scatters, dims=("study", *NODES))
