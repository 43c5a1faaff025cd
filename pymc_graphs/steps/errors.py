"""The weights given which Student t rows are normal, for the moves of their mean."""

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent import missing
from pymc_graphs.terms.errors import take_rows


def row_spreads(
    rng: np.random.Generator,
    values: Point,
    errors: Array,
    groups: list[tuple[Indices | slice, Array]],
) -> Array | None:
    """Draw the factors given which Student t rows are normal; None if they are normal already."""
    if "nu" not in values:
        return None
    nu = np.broadcast_to(values["nu"], errors.shape[:-1]).ravel()
    rows, spreads = errors.reshape(len(nu), -1), np.empty(len(nu))
    for members, omega in groups:
        spreads[members] = missing.draw_spread(rng, take_rows(rows, members), omega, nu[members])
    return spreads
