"""Finding the ``pm.Normal`` variables that are plain coefficients of a graph's rows.

They have conjugate draws, on condensed rows, just as `SpikeSlabCoefficients` with ``pi=1`` do.
"""

import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import by_node, dependents, value_ancestors
from pymc_graphs.distributions.parameters import priors_behind
from pymc_graphs.terms.conjugate.rows import joined_table, read_rows
from pymc_graphs.terms.refusals import Unsupported
from pymc_graphs.terms.regression.tables import LinearTable, count_responses
from pymc_graphs.terms.variables import family, is_hidden

# The design is held as a dense matrix, which would not suit a variable with a number for each row.
_MOST_NUMBERS, _MOST_COLUMNS = 1000, 300


def normal_coefficients(model: pm.Model, start: Point, moved: set[Tensor]) -> list[Tensor]:
    """Return the candidates. The graphs' steps have ``moved`` some variables already.

    A mean that leaves anything to NUTS is left to it whole, since NUTS moves the parts together.
    """
    means = {}
    for rv in model.free_RVs:
        if rv not in moved and _has_fixed_normal_prior(model, rv):
            uses = [_mean_of_rows(model, rv, user) for user in dependents(model, rv)]
            if uses and None not in uses and start[rv.name].size <= _MOST_NUMBERS:
                means[rv] = uses
    left = {rv for rv in model.free_RVs if rv not in {*means, *moved} and family(rv) is None}
    return [rv for rv in means if left.isdisjoint(value_ancestors(means[rv], model.basic_RVs))]


def require_small_designs(model: pm.Model, rvs: list[Tensor], start: Point) -> None:
    """Raise `Unsupported` unless each table is linear in them, with a few fixed regressors."""
    for user, *_ in by_node([user for rv in rvs for user in dependents(model, rv)]):
        table = LinearTable(model, user, rvs, start)
        if table.design.varies:
            raise Unsupported("has regressors that are random")
        values = table.inputs(start)
        errors = joined_table(values) - values["mean"]
        q = count_responses(values, errors)
        table.design(start, errors.shape, q, most_columns=_MOST_COLUMNS)


def _has_fixed_normal_prior(model: pm.Model, rv: Tensor) -> bool:
    if type(rv.owner.op) is not NormalRV or model.rvs_to_transforms[rv] is not None:
        return False
    # Even another variable's shape would keep the parameters from being read once and for all.
    return set(model.basic_RVs).isdisjoint(ancestors(rv.owner.op.dist_params(rv.owner)))


def _mean_of_rows(model: pm.Model, rv: Tensor, user: Tensor) -> Tensor | None:
    """Return the user's mean, if it is a graph's table and ``rv`` has no part in its matrix."""
    if user in model.potentials or is_hidden(user) or (parts := read_rows(user)) is None:
        return None
    if rv in value_ancestors([parts.matrix], model.basic_RVs) or not priors_behind(parts.matrix):
        return None
    return parts.parameters["mean"]
