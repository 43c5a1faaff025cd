"""Moving a layer's companions while its rows follow.

A mean given the rows is far tighter than given the data, and a regression beside the rows is pinned
by them wherever the data are strong. So the residuals shift by ``response @ change``, which under a
normal approximation keeps them at the same place in their conditional law. Any fixed response
preserves volume. Hamiltonian dynamics then run on the companions alone.
"""

from dataclasses import dataclass

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.cells import RowLaw
from pymc_graphs.terms.inputs import Given
from pymc_graphs.terms.layers.density import Density, joined

_ACCEPTANCE, _LONGEST_STEP, _DURATION, _MOST_STEPS = 0.7, 0.8, 1.5, 8


@dataclass
class Drift:
    # For each direction of unit curvature: the change of the companions, and of the residuals.
    directions: Array
    responses: Array
    step: float = 0.5


def shifted(given: Given, change: Array) -> Given:
    """Add a joined change to the companions, which come first."""
    moved, start = list(given), 0
    for i, value in enumerate(given):
        if start < len(change):
            part = change[start : (start := start + value.size)]
            moved[i] = np.asarray(value + part.reshape(value.shape), value.dtype)
    return moved


def _pull(residuals: Array, law: RowLaw) -> Array:
    """Return minus the gradient of the rows' log prior."""
    scaled = residuals * law.scales
    if len(law.precisions) == 1:
        return scaled @ law.precisions[0] * law.scales
    return np.einsum("ij,ijk->ik", scaled, law.precisions[law.owners]) * law.scales


def made_definite(matrices: Array) -> tuple[Array, Array]:
    """Return positive eigenvalues and their vectors, found at a unit diagonal."""
    units = 1.0 / np.sqrt(np.abs(matrices.diagonal(axis1=-2, axis2=-1)) + 1e-12)[..., None]
    values, vectors = np.linalg.eigh(matrices * units * units.swapaxes(-1, -2))
    return np.maximum(np.abs(values), 1e-6), vectors * units


def fit_drift(
    density: Density, residuals: Array, given: Given, count: int, law: RowLaw
) -> Drift | None:
    """Take the Hessian at a point by differences. The first ``count`` inputs are companions."""
    (n, p), start = residuals.shape, joined(given[:count])
    small = max(np.finfo(value.dtype).eps for value in given[:count]) ** 0.4
    _, along_rows, along_companions = density.gradient(residuals, given)
    # The density is a sum over rows, so one shift of a column gives that column of every block.
    blocks = law.precisions[law.owners] * law.scales[:, :, None] * law.scales[:, None, :]
    steps = small / np.sqrt(blocks.diagonal(axis1=1, axis2=2))
    if density.cells.shape[1] == p:  # a sum over cells, whose diagonal blocks one shift gives
        moved = density.gradient(residuals + steps, given)[1]
        blocks[:, np.arange(p), np.arange(p)] -= (moved - along_rows) / steps
    else:
        for j in range(p):
            moved = density.gradient(residuals + steps * (np.arange(p) == j), given)[1]
            blocks[:, j] -= (moved - along_rows) / steps[:, j, None]
    cross, curvature = np.empty((n, p, len(start))), np.empty((len(start), len(start)))
    for c, step in enumerate(small * (0.01 + np.abs(start))):
        changed = shifted(given, step * (np.arange(len(start)) == c))
        _, moved, others = density.gradient(residuals, changed)
        cross[..., c], curvature[c] = (
            (moved - along_rows) / step,
            (along_companions - others) / step,
        )
    if not all(np.isfinite(part).all() for part in (blocks, cross, curvature)):
        return None
    try:
        np.linalg.cholesky(blocks)
        responses = np.linalg.solve(blocks, cross).reshape(n * p, -1)
    except np.linalg.LinAlgError:
        values, vectors = made_definite(blocks)
        responses = ((vectors / values[:, None]) @ vectors.swapaxes(1, 2) @ cross).reshape(
            n * p, -1
        )
    values, vectors = made_definite(curvature - cross.reshape(n * p, -1).T @ responses)
    directions = (vectors / np.sqrt(values)).T
    return Drift(directions, directions @ responses.T)


def drift(
    rng: np.random.Generator,
    plan: Drift,
    density: Density,
    residuals: Array,
    given: Given,
    law: RowLaw,
    gain: float,
) -> tuple[Array, Given]:
    """Make one Hamiltonian move, and adapt its step by ``gain``."""

    def visit(place: Array) -> tuple[float, Array, tuple[Array, Given]]:
        rows = residuals + (place @ plan.responses).reshape(residuals.shape)
        moved, pull = shifted(given, place @ plan.directions), _pull(rows, law)
        value, along_rows, along_others = density.gradient(rows, moved)
        if not np.isfinite(value):
            return -np.inf, np.zeros_like(place), (rows, moved)
        slope = plan.responses @ (along_rows - pull).ravel() + plan.directions @ along_others
        return value - 0.5 * np.vdot(rows, pull), slope, (rows, moved)

    place, momentum = np.zeros(len(plan.directions)), rng.standard_normal(len(plan.directions))
    value, slope, end = visit(place)
    energy, step = 0.5 * momentum @ momentum - value, plan.step * rng.uniform(0.7, 1.2)
    for _ in range(min(_MOST_STEPS, int(np.ceil(_DURATION / plan.step)))):
        momentum += 0.5 * step * slope
        place += step * momentum
        value, slope, end = visit(place)
        momentum += 0.5 * step * slope
    log_ratio = float(energy + value - 0.5 * momentum @ momentum)
    chance = float(np.exp(min(log_ratio, 0.0))) if np.isfinite(log_ratio) else 0.0
    plan.step = float(
        np.clip(plan.step * np.exp(gain * (chance - _ACCEPTANCE)), 1e-4, _LONGEST_STEP)
    )
    return end if rng.random() < chance else (residuals, given)
