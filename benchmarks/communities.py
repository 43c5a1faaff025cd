"""Communities: what they find, and how they estimate published networks beside EBICglasso."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

from common import QUIET, each, main, reference_data, seconds, stock_returns  # isort: skip
from r_packages import require_r_package  # isort: skip

import numpy as np
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import pymc_graphs as pg

SHORT = {"draws": 500, "tune": 200, "chains": 1, "cores": 1} | QUIET


def _partial(omega):
    root = np.sqrt(omega.diagonal(0, -2, -1))
    return -(omega / root[..., None] / root[..., None, :])[..., *np.triu_indices(len(root.T), 1)]


def _halves(splits=2):
    """Yield each suitable network's two halves, each a correlation matrix and its size.

    Rows with exactly the published matrix are halved. If normal, the halves are independent.
    """
    rng = np.random.default_rng(0)
    for _, pairs in reference_data("published_networks.csv").groupby("network"):
        n, p = pairs["n"].iloc[0], pairs["j"].max() + 1
        matrix = np.eye(p)
        matrix[pairs["i"], pairs["j"]] = matrix[pairs["j"], pairs["i"]] = pairs["r"]
        if 8 <= p <= 40 and 8 * p <= n <= 20_000:
            for _ in range(splits):
                rows = np.linalg.qr(rng.normal(size=(n - 1, p)))[0] @ np.linalg.cholesky(matrix).T
                scatters = [(half.T @ half, len(half)) for half in np.array_split(rows, 2)]
                yield [(s / np.sqrt(np.outer(*[s.diagonal()] * 2)), m) for s, m in scatters]


def _ebic_glasso(halves):
    require_r_package("qgraph")
    with tempfile.TemporaryDirectory() as name:
        folder, lines = Path(name), []
        for k, (matrix, n) in enumerate(halves):
            np.savetxt(folder / f"{k}.txt", matrix)
            fit = f"qgraph::EBICglasso(unname(as.matrix(read.table('{k}.txt'))), {n})"
            lines.append(f"write.table({fit}, '{k}.out', row.names = FALSE, col.names = FALSE)")
        (folder / "run.R").write_text("\n".join(lines))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        matrices = [np.loadtxt(folder / f"{k}.out") for k in range(len(halves))]
    return [matrix[np.triu_indices(len(matrix), 1)] for matrix in matrices]


def _error(estimate, first, second):
    """The mean squared error, less the second half's own noise, times the first half's size."""
    (matrix, m), found = second, _partial(np.linalg.inv(second[0]))
    return first[1] * np.mean((estimate - found) ** 2 - (1 - found**2) ** 2 / (m - len(matrix)))


def _fit_half(first, second, communities):
    idata = pg.learn_graph(first[0], n=first[1], communities=communities, **SHORT, random_seed=0)
    draws, found = (
        _partial(idata["posterior"]["omega"].to_numpy()[0]),
        _partial(np.linalg.inv(second[0])),
    )
    noise = np.random.default_rng(0).normal(size=draws.shape) / np.sqrt(second[1] - len(first[0]))
    low, high = np.quantile(np.tanh(np.arctanh(draws) + noise), [0.025, 0.975], axis=0)
    return _error(draws.mean(axis=0), first, second), np.mean((low < found) & (found < high))


def published():
    """two splits of each network. Coverage is of the other half's values, by 95% predictions."""
    halves = list(_halves())
    estimates = _ebic_glasso([first for first, _ in halves])
    peer = np.reshape(
        [_error(e, *pair) for e, pair in zip(estimates, halves, strict=True)], (-1, 2)
    )
    peer = peer.mean(axis=1)
    yield {"fit": "EBICglasso", "error": peer.mean(), "ahead of it in": "", "coverage": ""}
    for communities in (False, True):
        results = each(_fit_half, [(*pair, communities) for pair in halves])
        errors, covered = results.reshape(-1, 2, 2).mean(axis=1).T
        yield {
            "fit": f"communities={communities}",
            "error": errors.mean(),
            "ahead of it in": f"{np.sum(errors < peer)} of {len(peer)}",
            "coverage": covered.mean(),
        }


def _table(name, seed):
    if name == "bfi, 1,500 rows":
        rows = reference_data("bfi.csv").iloc[:, 1:26].dropna().sample(1500, random_state=seed)
        return rows, np.arange(25) // 5
    if name == "100 stocks":
        scores = stats.norm.ppf(stock_returns().iloc[:, :100].rank() / 1258)
        return scores, reference_data("sp500_huge_sectors.csv").iloc[:100, 1]
    truth = pg.simulate.precision_matrix("random", 30, random_seed=seed)
    return pg.simulate.normal_data(truth, 400, random_seed=seed), np.zeros(30)


def _recover(name, seed):
    table, truth = _table(name, seed)
    fit = partial(pg.learn_graph, table, likelihood="normal", cores=1, **QUIET, random_seed=seed)
    fit(draws=4, tune=4, communities=True)  # load the kernels
    if name == "100 stocks":  # a default call takes more than five minutes
        fit = partial(fit, draws=200, tune=200)
    (spent, idata), (plain, _) = seconds(partial(fit, communities=True)), seconds(fit)
    found = pg.communities(idata)["community"]
    return adjusted_rand_score(truth, found), found.max(), spent, spent / plain


def recovery():
    """default calls on one core, beside the known traits, the sectors, or a single community."""
    for name, seeds in (("bfi, 1,500 rows", 6), ("random graph, 30 nodes", 4), ("100 stocks", 2)):
        rand, count, spent, cost = each(_recover, [(name, seed) for seed in range(seeds)]).T
        yield {
            "table": name,
            "adjusted Rand, median and worst": f"{np.median(rand):.2f}, {rand.min():.2f}",
            "communities": f"{count.min():.0f} to {count.max():.0f}",
            "seconds": np.median(spent),
            "cost beside the default": np.median(cost),
        }


if __name__ == "__main__":
    main(published, recovery)
