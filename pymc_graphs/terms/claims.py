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
from pymc_graphs.distributions.labels import priors_behind
from pymc_graphs.distributions.seal import SealRV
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
    op = getattr(rv.owner, "op", None)
    if isinstance(op, SealRV):
        sealed = rv.owner.inputs[-1]
        while sealed.owner and family(sealed) is None:
            sealed = sealed.owner.inputs[0]
        return sealed if sealed.owner else rv
    if (isinstance(op, PartialObservedRV) or is_scores(rv)) and (parts := read_rows(rv)):
        return next(iter(priors_behind(parts.matrix)), rv)
    return rv


def claiming_priors(rv: Tensor, model: pm.Model | None, wanted: str) -> list[Tensor]:
    """Return the priors of the ``wanted`` family that ``rv`` is, or may be a latent part of."""
    if family(prior := prior_behind(rv)) == wanted:
        return [prior]
    if not (is_normal_table(rv) or is_white(rv) or is_missing_data(rv)):
        return []
    if model is None:
        tables = filter(is_normal_table, value_ancestors([rv]) if is_missing_data(rv) else [rv])
        priors = [prior for table in tables for prior in priors_behind(table.owner.inputs[-1])]
    else:
        priors = [
            matrix.variable.rv
            for graph in read_plan(model).graphs
            for matrix in graph.matrices
            if any(rv in layer.latents for layer in matrix.layers)
        ]
    return [prior for prior in priors if family(prior) == wanted]
