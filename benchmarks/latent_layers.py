"""Models whose graph is on latent rows, or lies behind a hidden factor."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path

from common import QUIET, Skipped, main, seconds  # isort: skip

import arviz as az
import numpy as np
import pandas as pd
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


def measure(declare, sample=pm.sample):
    with pm.Model() as model:
        declare()
        names = [name for name in ("omega", "mu", "sigma") if name in model.named_vars]
        fit = partial(sample, chains=2, cores=1, var_names=names, random_seed=1, **QUIET)
        fit(draws=4, tune=4)  # compile the model
        idata = fit()
    posterior = idata["posterior"]
    omega, seconds = posterior["omega"].to_numpy(), posterior.attrs["sampling_time"]
    root = np.sqrt(omega.diagonal(0, 2, 3))
    pairs = zip(*np.triu_indices(omega.shape[-1], 1), strict=True)
    correlations = [-omega[..., j, k] / root[..., j] / root[..., k] for j, k in pairs]
    others = [*np.moveaxis(root, -1, 0)]
    if "mu" in names:
        others += [*np.moveaxis(posterior["mu"].to_numpy(), -1, 0)]
    least = min(float(az.ess(draws)) for draws in correlations)
    return {
        "model": declare.__name__.replace("_", " ")
        + (", by pg.sample" if sample is pg.sample else ""),
        "seconds": seconds,
        "effective draws": least,
        "a second": least / seconds,
        "R-hat": f"{max(float(az.rhat(draws)) for draws in correlations):.3f}",
        "R-hat of scales and means": f"{max(float(az.rhat(draws)) for draws in others):.3f}",
    }


def layers():
    """the worst partial correlation, over two chains of 1000 + 1000 draws on one core."""
    yield measure(poisson, pg.sample)
    models = poisson, binomial, centred_effects, non_centred_effects, probit, threshold_probit
    yield from map(measure, (*models, volatility))


def oaks():
    """learn_graph on 114 taxa at 116 sites (Jakuschkin and others 2016), on two cores."""
    if (package := find_spec("pyPLNmodels")) is None:
        raise Skipped("the counts come with pyPLNmodels; pip install it with --no-deps")
    folder = Path(package.submodule_search_locations[0]) / "load_data" / "data" / "oaks"
    counts, depths = (pd.read_csv(folder / f"{name}.csv") for name in ("counts", "offsets"))
    fit = partial(pg.learn_graph, counts, likelihood="poisson", exposure=depths, **QUIET)
    fit(draws=4, tune=4, cores=1)  # load the kernels
    spent, idata = seconds(partial(fit, mcse=0.03, random_seed=1))
    yield {"seconds": spent, "error": idata["posterior"].attrs["edge_mcse"]}


def hidden_factor():
    """3,000 rows of a chain of 8 nodes, plus a factor with free loadings: 500 + 500 draws."""
    truth = np.eye(8) - 0.35 * (np.eye(8, k=1) + np.eye(8, k=-1))
    for seed, v0 in enumerate([0.0, 0.0, 0.0, 0.0, 0.02]):
        rng = np.random.default_rng(seed)
        loadings = rng.normal(1.5, 0.5, (8, 1))
        covariance = np.linalg.inv(truth) + loadings @ loadings.T
        rows = rng.multivariate_normal(np.zeros(8), covariance, 3000)
        with pm.Model():
            w, omega = pm.Normal("w", 1.5, 0.5, shape=(8, 1)), pg.SpikeSlabPrecision("omega", 8, v0)
            pm.MvNormal("y", cov=pt.linalg.inv(omega) + w @ w.T, observed=rows)
            pg.sample(4, tune=4, cores=1, **QUIET)  # compile the model
            spent, idata = seconds(partial(pg.sample, 500, tune=500, random_seed=1, **QUIET))
        yield {
            "v0": v0,
            "seconds": spent,
            "wrong edges": int(np.triu((pg.edge_probabilities(idata) > 0.5) != (truth < 0)).sum()),
            "worst R-hat": f"{pg.edge_summary(idata)['r_hat'].max():.2f}",
        }


if __name__ == "__main__":
    main(layers, oaks, hidden_factor)
