"""Making a result of `learn_graph` one that the model of `graph_model` can use.

PyMC's predictions redraw from its prior any free variable that a trace lacks, and its log
likelihood needs them all.
"""

import math
import warnings
import zlib
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.linalg import blas

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group, set_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.numerics.linalg import cholesky
from pymc_graphs.study.study import DEPTH, Study

# Latent cells are stored up to this many in a draw, which ArviZ still summarises in seconds.
_MOST_CELLS = 1000
# Beyond this many numbers in a draw, the default memory would hold under 100 draws of a chain.
_MOST_OF_INDIVIDUALS = 270_000
_NO_LIKELIHOOD = (
    "A row of counts has a density only given its own log rates, which were fitted to it, so "
    "az.loo would be wrong. To compare models, hold out rows and use predict."
)


def choose_stored(
    model: pm.Model, cells: set[str], has_latent_rows: bool
) -> tuple[list[str], list[str]]:
    """Return the variables to store, and the latent cells that are left out."""
    # The intercept is only a step on the way to the mean.
    names = [v.name for v in model.unobserved_RVs if v.name not in {*cells, "intercept"}]
    # PyMC keeps no name that ends in two underscores, such as that of a copula's scores.
    latent = [rv for rv in model.free_RVs if rv.name in cells and not rv.name.endswith("__")]
    if has_latent_rows:
        return names, [rv.name for rv in latent]
    start = model.initial_point() if latent else {}
    count = sum(start[model.rvs_to_values[rv].name].size for rv in latent)
    if count <= _MOST_CELLS:
        return names + [rv.name for rv in latent], []
    return names, [rv.name for rv in latent]


def without_log_likelihood(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options of `sample` for counts, and say why if they asked for a log likelihood."""
    wanted = dict(options.get("idata_kwargs") or {})
    if not wanted.pop("log_likelihood", False):
        return options
    warnings.warn(f"No log likelihood is stored. {_NO_LIKELIHOOD}", stacklevel=DEPTH)
    return options | {"idata_kwargs": wanted}


def unstored_note(names: list[str], has_latent_rows: bool) -> str:
    if has_latent_rows:
        return (
            f"The latent cells {' and '.join(map(repr, names))} are stored only if var_names has "
            f"them. {_NO_LIKELIHOOD}"
        )
    return (
        f"The latent cells {' and '.join(map(repr, names))} are too many to store, and "
        "pm.compute_log_likelihood needs them. To get it, sample with "
        "idata_kwargs={'log_likelihood': True}."
    )


def oversized_individuals(model: pm.Model) -> list[str]:
    """Return the subjects' own variables, if they would crowd out the draws of the population."""
    names = [name for name in ("omega_subject", "lagged_subject") if name in model]
    lengths = ([len(model.coords[dim]) for dim in model.named_vars_to_dims[name]] for name in names)
    return names if sum(map(math.prod, lengths)) > _MOST_OF_INDIVIDUALS else []


def individuals_note(names: list[str]) -> str:
    return (
        f"The subjects are too many to store {' and '.join(map(repr, names))} in the default "
        "memory. To get them, pass max_memory, in bytes. The draws are then thinned to fit it."
    )


def restore_rows(idata: Trace, study: Study) -> None:
    """Put the rows in place of their scatter matrix, and draw the mean that was integrated out."""
    posterior = get_group(idata, "posterior")
    if study.name in posterior:
        matrices = posterior[study.name]
        offsets = _draw_offsets(matrices.to_numpy(), study.kind) / np.sqrt(len(study.rows))
        dims = matrices.dims[:-1]
        posterior["offset"] = dims, offsets
        posterior["mean"] = dims, study.rows.mean(axis=0) + offsets
        set_group(idata, "posterior", posterior)
    constants = get_group(idata, "constant_data").drop_vars(trace_format.entry("S", "n"))
    set_group(idata, "constant_data", constants)
    coords = {"row": study.labels, "node": constants["node"].to_numpy()}
    attributes = get_group(idata, "observed_data").attrs
    rows = xr.Dataset({"y": (("row", "node"), study.rows)}, coords, attributes)
    set_group(idata, "observed_data", rows)


def _draw_offsets(matrices: np.ndarray, kind: str) -> np.ndarray:
    """Draw a centred row under each matrix, with a seed that the matrices decide."""
    rng = np.random.default_rng(zlib.crc32(matrices[:, -1].tobytes()))
    offsets = rng.standard_normal(matrices.shape[:-1])
    for index in np.ndindex(matrices.shape[:-2]):
        factor, noise = cholesky(matrices[index]), offsets[index]
        if kind == "precision":
            offsets[index] = blas.dtrsv(factor, noise, lower=True, trans=1)
        else:
            offsets[index] = factor @ noise
    return offsets
