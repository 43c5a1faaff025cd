"""Which variables a step asks PyMC for.

PyMC shows a step one variable at a time, without its model. Inside ``with model:`` the answer is
exact. Otherwise all centred rows are claimed, and handed on if they do not separate, and standard
normals stay with NUTS as well.
"""

import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.private import PartialObservedRV
from pymc_graphs.backend.symbolic import value_ancestors
from pymc_graphs.distributions.copula import is_scores
from pymc_graphs.distributions.parameters import priors_behind
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.distributions.series import series_behind, series_parameters
from pymc_graphs.distributions.varying import is_varying
from pymc_graphs.terms.conjugate.rows import read_rows
from pymc_graphs.terms.layers.finding import is_missing_data
from pymc_graphs.terms.layers.spellings import is_normal_table, is_white
from pymc_graphs.terms.reading import read_plan
from pymc_graphs.terms.variables import family


def visible_model(rv: Tensor) -> pm.Model | None:
    """Return the model of the enclosing ``with`` block, if the variable is one of its own."""
    model = pm.Model.get_context(error_if_none=False)
    return model if model is not None and rv in model.free_RVs else None


def prior_behind(rv: Tensor) -> Tensor:
    """Return the prior whose step answers for ``rv``, if that is a likelihood's latent part."""
    op, matrix = getattr(rv.owner, "op", None), None
    if isinstance(op, SealRV):
        sealed = rv.owner.inputs[-1]
        while sealed.owner and family(sealed) is None and not is_varying(sealed):
            sealed = sealed.owner.inputs[0]
        return prior_behind(sealed) if sealed.owner else rv
    if is_varying(rv):
        matrix = rv.owner.op.named_parameters(rv.owner)["centre"]
    elif (series := series_behind(rv)) is not None:
        matrix = series_parameters(series)["precisions"]
    elif (isinstance(op, PartialObservedRV) or is_scores(rv)) and (parts := read_rows(rv)):
        matrix = parts.matrix
    priors = [] if matrix is None else priors_behind(matrix)
    return prior_behind(priors[0]) if priors else rv


def claiming_priors(rv: Tensor, model: pm.Model | None, wanted: str) -> list[Tensor]:
    """Return the priors of the ``wanted`` family that ``rv`` is, or may be a latent part of."""
    if family(prior := prior_behind(rv)) == wanted:
        return [prior]
    may_be_rows = is_normal_table(rv) or is_white(rv) or is_missing_data(rv)
    priors = []
    if model is None and may_be_rows:
        tables = filter(is_normal_table, value_ancestors([rv]) if is_missing_data(rv) else [rv])
        priors = [prior for table in tables for prior in priors_behind(table.owner.inputs[-1])]
    elif model is not None and (may_be_rows or _has_hierarchy(model)):
        graphs = read_plan(model).graphs
        priors = [m.variable.rv for graph in graphs for m in graph.matrices if rv in m.latents]
    return [prior for prior in map(prior_behind, priors) if family(prior) == wanted]


def _has_hierarchy(model: pm.Model) -> bool:
    """Tell whether the graph's step may move variables of any kind, such as scales and lags."""
    is_ours = (is_varying(rv) or series_behind(rv) is not None for rv in model.basic_RVs)
    return any(is_ours) and any(map(family, model.free_RVs))
