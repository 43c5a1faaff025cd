"""How much more a population's edges and lags vary between samples of people than the model says.

Real people differ more in some edges than in others, and their edges and lags depart from the
population's together. The model allows for neither. Each member gets an *influence* on each edge or
lag, in units of the model's standard error. The squares of these add up to its *variance ratio*.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.lags import Regressions
from pymc_graphs.kernels.latent.members import Evidence
from pymc_graphs.kernels.numerics.linalg import inverse


def lag_influences(regressions: Regressions, widths: Array, priors: Array) -> Array:
    """Return the terms of the lags' sandwich variance, with people as clusters.

    The deviations are integrated out, and all is in units of their ``widths``. The population's
    lags have these prior precisions, which keep the curvature definite.
    """
    grams, scores, precisions, _, deviations = regressions
    units, identity = widths.ravel(), np.eye(widths.size)
    pulls = ((scores + grams @ deviations) @ precisions).reshape(len(grams), -1) * units
    curvature, gradients = np.diag(priors.ravel() * units**2), []
    for gram, precision, pull in zip(grams, precisions, pulls, strict=True):
        unexplained = inverse(identity + np.kron(gram, precision) * np.outer(units, units))
        curvature += identity - unexplained
        gradients.append(unexplained @ pull)
    covariance = inverse(curvature)
    influences = np.array(gradients) @ covariance
    return (influences / np.sqrt(covariance.diagonal())).reshape(-1, *widths.shape)


def edge_influences(evidence: Evidence, centres: Array, nu: Array, kind: str) -> Array:
    """Return the members' departures, scaled so that their squares add to 1 in the average edge.

    One ``nu`` suits the average edge. Departures are in Fisher's z, of the members' expected
    precisions; under a covariance prior, of their inverses.
    """
    inverses = np.linalg.inv(centres)
    rates = nu[:, None, None] * inverses + evidence.scatters
    if kind == "precision":
        departures = _fisher_z(np.linalg.inv(rates)) - _fisher_z(centres)
    else:
        departures = _fisher_z(rates) - _fisher_z(inverses)
    p = centres.shape[-1]
    return departures / np.sqrt(max(np.sum(departures**2) / (p * (p - 1)), 1e-300))


def _fisher_z(matrices: Array) -> Array:
    root = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    scaled = matrices / root[:, None] / root[:, :, None] * (1.0 - np.eye(root.shape[1]))
    return np.arctanh(scaled.clip(-1.0 + 1e-12, 1.0 - 1e-12))
