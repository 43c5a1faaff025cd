"""How long the next run must be to reach a Monte Carlo error."""

import math
import warnings

import pymc as pm

from pymc_graphs.backend.aliases import Point
from pymc_graphs.distributions.labels import is_graph_prior

# An error up to this multiple of mcse will do; and a further run is this much longer than it seems
# to need, because short runs understate their error.
_SLACK, _MARGIN = 1.1, 1.25


def default_budget(model: pm.Model, p: int, point: Point, edges: float) -> int:
    """Allow for some 25 minutes of sweeps at most, at the cost that the model's size suggests."""
    others = (rv for rv in model.free_RVs if not is_graph_prior(rv))
    latent = sum(point[model.rvs_to_values[rv].name].size for rv in others)
    # Collapsing a column of d neighbours costs about d**2 * p, and d * p is twice the edges.
    return int(min(50_000, 4e12 / (p**3 + 1.5 * (2.0 * edges) ** 2 + 2e5 * latent)))


def next_length(error: float, mcse: float, length: int, spent: int, budget: int) -> int | None:
    """Return the draws of the next run; None if the last will do, or the budget is spent."""
    if error <= _SLACK * mcse:
        return None
    wanted = max(2 * length, math.ceil(_MARGIN * length * (error / mcse) ** 2))
    left = budget - spent
    # A run takes more of what is left, rather than leave too little for another.
    longer = min(left, 3 * wanted // 2) if 3 * wanted > left else wanted
    if longer >= 1.5 * length:
        return longer
    warnings.warn(
        f"After {spent} draws of each chain, the uncertain edges have a Monte Carlo error of "
        f"{error:.2g}, not the mcse of {mcse:g}. To go on, pass max_draws={spent + 10 * wanted}. "
        f"To accept this error, pass mcse={math.ceil(1000 * error) / 1000}.",
        stacklevel=3,
    )
    return None
