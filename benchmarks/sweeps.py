"""The cost of a sweep on one core, in units of one p x p matrix product timed in the same run."""

import timeit

from common import QUIET, dataset, main  # isort: skip

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import logit

import pymc_graphs as pg
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.shrinkage import SpikeSlab
from pymc_graphs.kernels.gwishart.chain import GraphChain
from pymc_graphs.kernels.gwishart.state import load


def _shrinkage_sweep(rows, kind, method, start=None):
    (n, p), scatter, rng = rows.shape, rows.T @ rows, np.random.default_rng(0)
    prior = SpikeSlab(p, 1.0, *map(np.array, (0.02, 1.0, 2 / (p - 1))))
    chain = MatrixChain(kind, np.eye(p) if start is None else start, method)
    return lambda: chain.sweep(rng, n, scatter, prior)


def _gwishart_sweep(rows):
    (n, p), rng = rows.shape, np.random.default_rng(0)
    chain, odds = GraphChain(p, [3.0], [np.eye(p)], 0), np.full((p, p), logit(2 / (p - 1)))
    np.fill_diagonal(odds, -np.inf)
    load(chain.state, 0, 3.0 + n, np.eye(p) + rows.T @ rows, np.eye(p))
    graph = chain.start(rng, odds)
    return lambda: chain.sweep(rng, graph, odds)


def _times(functions, number, rounds):
    """Take turns, so that a slow spell of the machine falls on all alike."""
    return np.array(
        [[timeit.timeit(f, number=number) / number for f in functions] for _ in range(rounds)]
    )


def sweeps():
    """random graph of mean degree 3, n = 2p."""
    for p in (50, 100, 200, 300, 500, 1000):
        rows, out = dataset("random", p), np.empty((p, p))
        a, b = rows[:p].copy(), rows[p:].copy()
        functions = [
            lambda a=a, b=b, out=out: np.matmul(a, b, out=out),
            _shrinkage_sweep(rows, "precision", "scan"),
            _shrinkage_sweep(rows, "covariance", "scan"),
            _gwishart_sweep(rows),
        ]
        _times(functions, 30 if p < 500 else 5, 1)
        times = _times(functions, max(1, 10**7 // p**3), 25 if p < 500 else 5)
        _, scan, covariance, gwishart = np.median(times / times[:, :1], axis=0)
        pair = _times(
            [functions[1], _shrinkage_sweep(rows, "precision", "block")], 1, 7 if p < 500 else 1
        )
        yield {
            "p": p,
            "scan, ms": 1e3 * np.median(times[:, 1]),
            "scan, products": scan,
            "block / scan": np.median(pair[:, 1] / pair[:, 0]),
            "covariance scan / scan": covariance / scan,
            "approximate G-Wishart, products": gwishart,
        }


def overhead():
    """pm.sample at p = 100, with two chains of 2000 sweeps; medians of seven turns."""
    rows = dataset("random", 100)
    sweep = _shrinkage_sweep(rows, "precision", "scan")
    with pm.Model() as model:
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 100), observed=rows)
    for count in (1, 5):
        step = {"sweeps": count, "method": "scan"}
        options = QUIET | {"model": model, "chains": 2, "precision_gibbs": step}
        draws, ratios = 1000 // count, []
        for _ in range(7):
            before = _times([sweep], 1000, 1).item()
            one = pm.sample(draws, tune=draws, cores=1, **options)["posterior"].sampling_time
            after = _times([sweep], 1000, 1).item()
            two = pm.sample(draws, tune=draws, cores=2, **options)["posterior"].sampling_time
            ratios.append([one / 2000 / (before + after), one / two])
        cost, speed_up = np.median(ratios, axis=0)
        yield {"sweeps": count, "time / its sweeps": cost, "speed-up on two cores": speed_up}


def _rate(draws, seconds):
    """Return the median effective draws a second over the last axis."""
    return np.median([az.ess(column[None]) for column in draws.T]) / seconds


def methods():
    """effective draws a second of "auto" over the better of "scan" and "block", by pm.sample."""
    priors = (
        pg.SpikeSlabPrecision,
        pg.GraphicalLasso,
        pg.AdaptiveGraphicalLasso,
        pg.GraphicalHorseshoe,
        pg.SpikeSlabCovariance,
        pg.CovarianceLasso,
    )
    for prior in priors:
        row, covariance = {"prior": prior.__name__}, "Covariance" in prior.__name__
        for name, p in (("noise", 30), ("stocks", 30), ("noise", 100), ("stocks", 100)):
            rates, entries = {}, tuple(index[:: p * p // 150] for index in np.triu_indices(p))
            with pm.Model():
                pm.MvNormal(
                    "y",
                    observed=dataset(name, p),
                    **{"cov" if covariance else "tau": prior("m", p)},
                )
                for method in ("auto", "scan", "block"):
                    step = (pg.CovarianceGibbs if covariance else pg.PrecisionGibbs)(method=method)
                    idata = pm.sample(
                        1200 if p < 100 else 250,
                        tune=50,
                        step=step,
                        chains=1,
                        random_seed=1,
                        **QUIET,
                    )
                    draws = idata["posterior"]["m"].to_numpy()[0][:, *entries]
                    rates[method] = _rate(draws, idata["posterior"].attrs["sampling_time"])
            row[f"{name}, p = {p}"] = f"{rates['auto'] / max(rates['scan'], rates['block']):.2f}"
        yield row


def known_graphs():
    """effective draws a second on table 1 of Wang and Li (2012) at p = 30, by pm.sample."""
    for family in ("circle", "random", "two_clique"):
        truth, row = (
            pg.simulate.precision_matrix(family, 30, edge_probability=0.3, random_seed=0),
            {"graph": family},
        )
        with pm.Model():
            pg.ScatterMatrix(
                "S", 100, tau=pg.GWishart("m", truth != 0), observed=100 * np.linalg.inv(truth)
            )
            for method in ("auto", "column", "edgewise", "clique"):
                idata = pm.sample(
                    2000,
                    tune=50,
                    chains=1,
                    gwishart_gibbs={"method": method},
                    random_seed=1,
                    **QUIET,
                )
                draws = idata["posterior"]["m"].to_numpy()[0][:, np.triu(truth) != 0]
                row[method] = _rate(draws, idata["posterior"].attrs["sampling_time"])
        yield row


if __name__ == "__main__":
    main(sweeps, overhead, methods, known_graphs)
