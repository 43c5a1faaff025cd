"""The cost and the mixing of spike-and-slab coefficients, on one core."""

import timeit

from common import QUIET, main, reference_data, seconds, standardised  # isort: skip

import arviz as az
import numpy as np
import pymc as pm
from scipy.stats import mannwhitneyu

import pymc_graphs as pg


def _product(square=np.ones((100, 100))):  # noqa: B008
    return square @ square


def _autoregression(q, n=500):
    rng = np.random.default_rng(0)
    truth = 0.3 * np.eye(q) + 0.25 * (rng.random((q, q)) < 1 / q) * rng.choice([-1, 1], (q, q))
    rows = pg.simulate.normal_data(pg.simulate.precision_matrix("ar1", q), n, random_seed=rng)
    for t in range(1, n):
        rows[t] += rows[t - 1] @ truth
    return rows[:-1], rows[1:], truth, (0.01, 0.5, 0.1), 1.0


def _eqtl():
    names = ("snps", "expression", "true_coefficients")
    X, y, truth = (
        reference_data(f"eqtl_{n}.csv").select_dtypes("number").to_numpy() for n in names
    )
    return standardised(X), standardised(y), truth, (0.002, 0.3, 0.15), 0.3


def coefficients():
    """a draw in 100 x 100 products; two chains of 1000 + 1000; indicators between 0.1 and 0.9."""
    for name, make in {"VAR of 40": lambda: _autoregression(40), "eQTL": _eqtl}.items():
        X, y, truth, mixture, scale = make()
        with pm.Model() as model:
            B = pg.SpikeSlabCoefficients("B", *mixture, shape=truth.shape)
            pm.MvNormal(
                "y", X @ B, tau=pg.SpikeSlabPrecision("omega", y.shape[1], scale=scale), observed=y
            )
            steps, points = [pg.CoefficientGibbs(), pg.PrecisionGibbs()], [model.initial_point()]
            spent, idata = seconds(
                lambda steps=steps: pm.sample(step=steps, cores=1, chains=2, random_seed=1, **QUIET)
            )

        def draw(steps=steps, points=points):
            for step in steps:
                points[0] = step.step(points[0])[0]

        timeit.timeit(draw, number=100)
        ratios = [
            timeit.timeit(draw, number=5) / 5 / (timeit.timeit(_product, number=100) / 100)
            for _ in range(15)
        ]
        found, draws = (
            pg.edge_probabilities(idata, "B").to_numpy(),
            idata["posterior"]["B"].to_numpy(),
        )
        real, uncertain = truth != 0, (found > 0.1) & (found < 0.9)
        slab = np.moveaxis(np.abs(draws[..., uncertain]) > 3 * mixture[0], -1, 0)
        sizes = [float(az.ess(own.astype(float), method="mean")) for own in slab]
        yield {
            "data": name,
            "products a draw": np.median(ratios),
            "seconds": spent,
            "area under ROC": mannwhitneyu(found[real], found[~real])[0]
            / real.sum()
            / (~real).sum(),
            "median effective draws": np.median(sizes),
            "least": min(sizes),
        }


if __name__ == "__main__":
    main(coefficients)
