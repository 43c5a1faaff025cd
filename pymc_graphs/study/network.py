"""The model of `learn_graph`: a graph prior, a mean, and a likelihood."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.components.partition import Partition
from pymc_graphs.distributions.recording import NotedModel, record_levels
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.designs.covariates import declare_effects, declare_normal, effect_coords
from pymc_graphs.study.designs.matrix import observe_scatter
from pymc_graphs.study.designs.series import SeriesModel
from pymc_graphs.study.study import NODES, Coords, Mean, Network, Regression, RowSet, Sizes, Study


def network_model(study: Study, sizes: Sizes, *, compact: bool) -> tuple[pm.Model, set[str]]:
    """Return the model, and the names of the variables that have a value for each cell or gap.

    A ``compact`` model knows its rows only by their scatter matrix.
    """
    cells: set[str] = set()
    with NotedModel(coords=_coords(study), model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        # PyMC 5 warns of its own code when it truncates an inverse Gamma.
        warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
        network = Network(study.name, sizes.within, study.groups, study.pi)
        if study.communities:
            labels = Partition("community", dims="node")
            network = network._replace(together=pt.eq(labels[:, None], labels))
        matrix = study.prior.declare(study, network)
        if any(design.observe(study, matrix) for design in study.designs):
            return model, cells
        if compact:
            # Integrating out a flat mean leaves the centred rows, less one.
            centred = study.rows - sizes.centre
            pm.Data(f"{study.name}__centre", sizes.centre, dims="node")
            observe_scatter(study, matrix, len(centred) - 1, centred.T @ centred)
        else:
            cells = _declare_rows(study, sizes, matrix)
            assert study.table is not None
            record_levels(matrix, [study.table.categories.get(node) for node in study.nodes])
    return model, cells


def _coords(study: Study) -> Coords:
    coords: Coords = dict.fromkeys(NODES, study.nodes)
    if study.n is None:
        # A copula observes the ranks of all rows together, with or without lags.
        coords["row"] = (
            study.labels if study.likelihood.uses_ranks else study.labels[study.modelled]
        )
    for design in study.designs:
        coords |= design.coords(study)
    return coords | effect_coords(study)


def _declare_rows(study: Study, sizes: Sizes, matrix: Tensor) -> set[str]:
    """Return the names of what observing the rows added, such as imputed cells and latent rows."""
    mean = declare_effects(study, sizes, _declare_intercept(study, sizes))
    for design in study.designs:
        mean = design.declare_mean(study, sizes, mean)
    parameters = study.likelihood.declare_parameters()
    if study.is_series:
        return _declare_series(study, SeriesModel(study, sizes, matrix, mean), parameters)
    rows, dims = study.modelled, ("row", "node")
    block = RowSet("y", rows, dims, mean.of(rows), study.as_covariance(matrix), mean, matrix)
    for design in study.designs:
        block = design.declare_block(study, sizes, block)
    return _observe(study, block, parameters)


def _declare_series(study: Study, table: SeriesModel, parameters: dict[str, Tensor]) -> set[str]:
    first = table.first_block()
    added = set() if first is None else _observe(study, first, parameters)
    rows = np.ones(len(study.rows), bool) if study.likelihood.uses_ranks else study.modelled
    return added | _added_by(partial(table.observe, parameters), "y", study.rows[rows], "row")


def _observe(study: Study, block: RowSet, parameters: dict[str, Tensor]) -> set[str]:
    observe = partial(study.likelihood.observe, study, block, parameters)
    return _added_by(observe, block.name, study.rows[block.rows], block.dims[0])


def _added_by(observe: Callable[[], None], name: str, rows: Array, dim: str) -> set[str]:
    model = pm.modelcontext(None)
    if (gaps := np.isnan(rows)).any():
        # PyMC flattens a table with gaps, so only this tells the trace where they are.
        pm.Data(f"{name}__missing", gaps.astype("int8"), dims=(dim, "node"))
    earlier = set(model.named_vars)
    observe()
    return set(model.named_vars) - earlier


def _declare_intercept(study: Study, sizes: Sizes) -> Mean:
    """The observed cells' means would be biased unless cells are missing completely at random."""
    width, dims = study.likelihood.intercept_width, study.mean_dims
    if width is None:
        return Mean()
    intercept = sizes.centre + declare_normal("offset", width * sizes.spread, dims)
    # Lags shift the mean away from the intercept, unless they start from the subjects' means.
    is_shifted = study.previous is not None and study.subjects is None
    intercept = pm.Deterministic("intercept" if is_shifted else "mean", intercept, dims=dims)
    if study.has_one_centre:
        pm.Deterministic(f"{study.name}__centre", intercept, dims=dims)
    return Mean((Regression(study.membership, intercept, "offset"),))
