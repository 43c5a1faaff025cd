"""Effective draws a second of models whose graph is on latent rows, by pm.sample on one core."""

from common import QUIET, main  # isort: skip

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

import pymc_graphs as pg


def _rows(n, p):
    """Return rows of a chain with partial correlations of 0.4, and a generator."""
    rng, truth = np.random.default_rng(0), np.eye(p) - 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
    return pg.simulate.normal_data(truth, n, random_seed=rng), rng


def _layer(n, p, centred=True):
    omega, mu = pg.SpikeSlabPrecision("omega", p), pm.Normal("mu", 0, 2, shape=p)
    if centred:
        return pm.MvNormal("u", mu, tau=omega, shape=(n, p))
    return mu + pm.Normal("z", shape=(n, p)) @ pt.linalg.cholesky(pt.linalg.inv(omega)).T


def poisson():
    rows, rng = _rows(250, 12)
    pm.Poisson("y", pt.exp(_layer(250, 12)), observed=rng.poisson(np.exp(rows + 0.5)))


def binomial():
    rows, rng = _rows(300, 6)
    pm.Binomial("y", 3, logit_p=_layer(300, 6), observed=rng.binomial(3, expit(rows)))


def centred_effects(centred=True):
    (rows, rng), group = _rows(150, 8), np.repeat(np.arange(150), 2)
    effects, sigma = _layer(150, 8, centred), pm.HalfNormal("sigma")
    pm.Normal("y", effects[group], sigma, observed=rows[group] + rng.normal(size=(300, 8)))


def non_centred_effects():
    centred_effects(False)


def probit():
    rows, rng = _rows(400, 5)
    ones = rows + np.linspace(-0.5, 0.5, 5) + rng.normal(size=rows.shape) > 0
    pm.Bernoulli("y", pm.math.invprobit(_layer(400, 5)), observed=ones)


def threshold_probit():
    ones = _rows(400, 5)[0] + np.linspace(-0.5, 0.5, 5) > 0
    u = _layer(400, 5)
    pm.modelcontext(None).set_initval(u, ones - 0.5)
    pm.Potential("y", pt.switch(pt.eq(u > 0, ones), 0.0, -np.inf))


def volatility():
    (rows, rng), n = _rows(1000, 8), 1000
    path = np.zeros(n)
    for t in range(1, n):
        path[t] = 0.95 * path[t - 1] + 0.3 * rng.normal()
    h = pm.AR("h", [0.95], 0.3, init_dist=pm.Normal.dist(), shape=n)
    covariance = pt.linalg.inv(pg.SpikeSlabPrecision("omega", 8)) * pt.exp(h)[:, None, None]
    pm.MvNormal("y", cov=covariance, observed=rows * np.exp(path / 2)[:, None])


def measure(declare, **options):
    with pm.Model() as model:
        declare()
        names = [name for name in ("omega", "mu", "sigma") if name in model.named_vars]
        idata = pm.sample(chains=2, cores=1, var_names=names, random_seed=1, **QUIET | options)
    posterior = idata["posterior"]
    omega, seconds = posterior["omega"].to_numpy(), posterior.attrs["sampling_time"]
    root = np.sqrt(omega.diagonal(0, 2, 3))
    pairs = zip(*np.triu_indices(omega.shape[-1], 1), strict=True)
    partial = [-omega[..., j, k] / root[..., j] / root[..., k] for j, k in pairs]
    others = [*np.moveaxis(root, -1, 0)]
    if "mu" in names:
        others += [*np.moveaxis(posterior["mu"].to_numpy(), -1, 0)]
    least = min(float(az.ess(draws)) for draws in partial)
    return {
        "model": declare.__name__.replace("_", " "),
        "seconds": seconds,
        "effective draws": least,
        "a second": least / seconds,
        "R-hat": f"{max(float(az.rhat(draws)) for draws in partial):.3f}",
        "R-hat of scales and means": f"{max(float(az.rhat(draws)) for draws in others):.3f}",
    }


def layers():
    """the worst partial correlation, over two chains of 1000 + 1000 draws, tuning included."""
    models = poisson, binomial, centred_effects, non_centred_effects, probit, threshold_probit
    yield from map(measure, (*models, volatility))


if __name__ == "__main__":
    main(layers)
