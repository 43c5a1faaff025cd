"""Which latent variables a graph's step asks PyMC for.

PyMC shows a step one variable at a time, without its model. Inside ``with model:`` the answer is
exact. Otherwise all centred rows are claimed, and handed on if they do not separate, and standard
normals stay with NUTS as well.
"""

from typing import Any

import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.symbolic import value_ancestors
from pymc_graphs.distributions.labels import priors_behind
from pymc_graphs.steps.latent_layer.finding import find_layers, is_missing_data
from pymc_graphs.steps.latent_layer.spellings import is_normal_table, is_white


def visible_model(rv: Tensor) -> Any:
    """Return the model of the enclosing ``with`` block, if the variable is one of its own."""
    model = pm.Model.get_context(error_if_none=False)
    return model if model is not None and rv in model.free_RVs else None


def layer_priors(rv: Tensor, model: Any, suits: Any) -> list[Tensor]:
    """Return the graph priors, of a kind that ``suits``, whose latent layer may include ``rv``."""
    if not (is_normal_table(rv) or is_white(rv) or is_missing_data(rv)):
        return []
    if model is None:
        tables = filter(is_normal_table, value_ancestors([rv]) if is_missing_data(rv) else [rv])
        priors = [prior for table in tables for prior in priors_behind(table.owner.inputs[-1])]
        return [prior for prior in priors if suits(prior.owner.op)]
    priors = [v for v in model.free_RVs if hasattr(v.owner.op, "kind") and suits(v.owner.op)]
    return [v for v in priors if any(rv in layer.variables for layer in find_layers(model, v))]
