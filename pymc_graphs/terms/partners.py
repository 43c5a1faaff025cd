"""Finding the variables that share a covariance with a matrix, such as a hidden factor's loadings.

The data see only the whole covariance, so they pin each part given the others. PyMC's logp judges
the joint move, so a needless partner would only cost time.
"""

from dataclasses import dataclass

import pymc as pm

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, reached_through_bounds, value_ancestors
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.terms.conjugate.term import TERMS
from pymc_graphs.terms.variables import is_smooth

# The move factors a matrix with a row for each entry, and for each number of the partners.
_MOST_NODES, _MOST_NUMBERS = 30, 120


@dataclass(frozen=True)
class Partners:
    rvs: list[Tensor]
    # The variables and potentials whose density the move changes, beside the matrix's prior.
    terms: list[Tensor]


def find_partners(
    model: pm.Model, prior: Tensor, rest: list[Tensor], start: Point
) -> Partners | None:
    if not rest or prior.ndim > 2 or prior.type.shape[-1] > _MOST_NODES:
        return None
    tables = (kind.split(rv) for rv in rest if rv not in model.potentials for kind in TERMS)
    behind = [value_ancestors([parts.matrix], model.basic_RVs) for parts in tables if parts]
    beside = set().union(*(variables for variables in behind if prior in variables))
    rvs: list[Tensor] = []
    followers = _reached(model, prior)
    terms, size = followers, 0
    for rv in model.free_RVs:
        if rv not in beside or rv is prior or not is_smooth(rv) or rv in followers:
            continue
        reached, numbers = _reached(model, rv), start[model.rvs_to_values[rv].name].size
        if prior not in reached and size + numbers <= _MOST_NUMBERS:
            rvs, terms, size = [*rvs, rv], [*terms, rv, *reached], size + numbers
    return Partners(rvs, list(dict.fromkeys(terms))) if rvs else None


def _reached(model: pm.Model, rv: Tensor) -> list[Tensor]:
    users = [user for user in dependents(model, rv) if not isinstance(user.owner.op, SealRV)]
    return users + reached_through_bounds(model, rv, users)
