"""Time and memory of whole tasks, as a user meets them."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

from common import QUIET, ROOT, bdgraph, dataset, each, main, reference_data, seconds, stock_returns  # isort: skip

import arviz as az
import numpy as np
import psutil
import pymc as pm
from scipy.linalg import toeplitz
from sklearn.covariance import GraphicalLassoCV

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix


def _new_process(code, **environment):
    """Return the seconds, and the peak memory in GB of the process and its children together."""
    start, peak = time.perf_counter(), 0
    environment = {k: v for k, v in os.environ.items() if "NUM_THREADS" not in k} | environment
    prelude = "import numpy as np, pymc as pm, pymc_graphs as pg\n"
    process = psutil.Popen(
        [sys.executable, "-c", prelude + code], env=environment, cwd=ROOT / "benchmarks"
    )
    while process.poll() is None:
        try:
            peak = max(
                peak, sum(p.memory_full_info().pss for p in [process, *process.children(True)])
            )
        except psutil.Error:  # a chain has just ended
            continue
        time.sleep(0.25 if time.perf_counter() < start + 60 else 1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, code)
    return time.perf_counter() - start, peak / 1e9


def circle():
    """the 100-node circle of Wang and Li (2012), n = 150, by default pm.sample on one core."""
    truth = toeplitz([1, 0.5, *np.zeros(97), 0.4])
    for seed in range(5):
        with pm.Model():
            omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 100))
            pm.MvNormal("y", tau=omega, observed=normal_data(truth, 150, random_seed=seed))
            spent, idata = seconds(lambda: pm.sample(cores=1, random_seed=1, **QUIET))
        found = pg.edge_probabilities(idata).to_numpy()
        yield {
            "data set": seed,
            "seconds": spent,
            "least true edge": found[np.triu(truth, 1) != 0].min(),
            "largest other": found[truth == 0].max(),
        }


def _prior_inclusion(b, options):
    with pm.Model():
        pg.GWishart("omega", pg.BernoulliGraph("graph", 20, 0.3), b)
        idata = pm.sample(3000, tune=50, chains=1, gwishart_gibbs=options, random_seed=1, **QUIET)
    shares = idata["sample_stats"]["graph_n_edges"].to_numpy() / 190
    return shares.mean(), shares.std() / az.ess(shares) ** 0.5


def exchange_error():
    """mean inclusion without data at p = 20 and pi = 0.3, which is exactly 0.3."""
    settings = [{"normalizer": "approximate"}, {"aux_sweeps": 1}, {"aux_sweeps": 2}]
    for b in (3, 15):
        found = each(_prior_inclusion, [(b, options) for options in settings])
        cells = (f"{mean:.4f} +- {error:.4f}" for mean, error in found)
        yield {"b": b} | dict(zip(map(str, settings), cells, strict=True))


def funds():
    """each young fund beside ten passive assets: two default runs of pg.sample, on two cores."""
    factors = reference_data("french_factors_monthly.csv", index_col=0).dropna()
    industries = reference_data("french_industry12_monthly.csv", index_col=0)
    returns = reference_data("vanguard_monthly_returns.csv", index_col=0).reindex(factors.index)
    totals = industries[["NoDur", "Manuf", "BusEq", "Hlth", "Money"]].reindex(factors.index)
    passive = factors.drop(columns=["MktRF", "RF"]).join(totals.sub(factors["RF"], axis=0))

    def fit(name, seed, **options):
        y = (returns[name] - factors["RF"]).to_frame(name).join(passive)
        model = pg.sparse_sur(100 * y, 100 * factors["MktRF"])
        return pg.sample(model=model, random_seed=seed, **QUIET | options)

    young = returns.columns[returns.count() < 70]
    fit(young[0], 0, draws=50, tune=50, cores=1)  # load the kernels
    for name in young:
        times, runs = zip(*(seconds(partial(fit, name, seed)) for seed in (1, 2)), strict=True)
        first, second = map(pg.edge_probabilities, runs)
        alphas = np.array([run["posterior"]["alpha"].sel(asset=name) for run in runs])
        yield {
            "fund": name,
            "seconds": ", ".join(f"{spent:.1f}" for spent in times),
            "largest gap of an edge": float(abs(first - second).max()),
            "gap of alpha, in sd": abs(alphas[0].mean() - alphas[1].mean()) / alphas.std(),
            "worst R-hat": f"{max(pg.edge_summary(run)['r_hat'].max() for run in runs):.3f}",
        }


def thousand():
    """the default call on 1,050 rows of 1,000 nodes with 500 edges, on two cores."""
    rng, (rows, columns), truth = np.random.default_rng(0), np.triu_indices(1000, 1), np.eye(1000)
    chosen = rng.choice(len(rows), 500, replace=False)
    entries = np.zeros_like(truth)
    entries[rows[chosen], columns[chosen]] = rng.choice([-1, 1], 500) * rng.uniform(0.15, 0.45, 500)
    entries += entries.T
    truth = entries + truth * np.maximum(1.0, 1.1 * np.abs(entries).sum(axis=1))
    table = pg.simulate.normal_data(truth, 1050, random_seed=1)
    pg.learn_graph(table[:, :120], draws=5, tune=5, cores=1, **QUIET)  # load the kernels
    spent, idata = seconds(lambda: pg.learn_graph(table, random_seed=1, **QUIET))
    selected = np.triu(pg.edge_probabilities(idata) > 0.5)
    yield {
        "seconds": spent,
        "error": idata["posterior"].attrs["edge_mcse"],
        "true edges": int(np.sum(selected & (entries != 0))),
        "false edges": int(np.sum(selected & (entries == 0))),
    }


def copula():
    """a G-Wishart sweep with the copula on bfi (2800 x 25), and an iteration of BDgraph's gcgm."""
    items = reference_data("bfi.csv", index_col=0).iloc[:, :25]
    with pm.Model():
        pg.GaussianCopula("y", pg.GWishart("omega", pg.BernoulliGraph("graph", 25)), items)
        ours = pm.sample(300, tune=0, chains=1, **QUIET)["posterior"].attrs["sampling_time"] / 300
    theirs = bdgraph(items.to_numpy(), 'method = "gcgm", iter = 30, burnin = 0')[0] / 30
    yield {"ours, ms": 1e3 * ours, "BDgraph, ms": 1e3 * theirs, "ratio": theirs / ours}


def cross_validation():
    """ecm_cv beside GraphicalLassoCV on one core: random graph of mean degree 3, n = 2p."""
    pg.ecm_cv(dataset("circle", 10), progressbar=False)  # load the kernels
    for p in (100, 300):
        rows, truth = dataset("random", p), precision_matrix("random", p, random_seed=0)
        ours, mode = seconds(lambda rows=rows: pg.ecm_cv(rows, progressbar=False))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs, peer = seconds(lambda rows=rows: GraphicalLassoCV().fit(rows))
        scores = [
            graph_scores(found, truth)["mcc"] for found in (pg.select_graph(mode), peer.precision_)
        ]
        yield {
            "p": p,
            "seconds": ours,
            "peer's seconds": theirs,
            "MCC": scores[0],
            "peer's MCC": scores[1],
        }


def sizes():
    """new processes with warm caches, on two cores."""
    simulated = "from common import dataset\nrows = dataset('random', {})\n"
    tasks = {
        "learn_graph, p = 100": simulated.format(100) + "pg.learn_graph(rows, quiet=True)",
        "ecm, p = 1000": simulated.format(1000) + "assert pg.ecm(rows, 0.01).converged",
        "learn_graph, p = 1000, 40 + 40 draws": simulated.format(1000)
        + "pg.learn_graph(rows, draws=40, tune=40, quiet=True)",
    }
    for name, code in tasks.items():
        yield {"task": name} | dict(zip(("seconds", "GB"), _new_process(code), strict=True))


def stocks():
    """learn_graph on 452 stocks in a new process on two cores. Saves the network in output/."""
    sectors = reference_data("sp500_huge_sectors.csv", index_col=0)["sector"]
    (ROOT / "output").mkdir(exist_ok=True)
    code = "from common import stock_returns\nimport pickle\n"
    code += "graph = pg.select_graph(pg.learn_graph(stock_returns(), quiet=True, random_seed=1))\n"
    spent, memory = _new_process(code + "pickle.dump(graph, open('../output/stocks.pickle', 'wb'))")
    graph = np.load(ROOT / "output" / "stocks.pickle", allow_pickle=True)
    pg.plot_graph(graph, groups=sectors).figure.savefig(ROOT / "output" / "stocks.png", dpi=110)
    within = np.mean([sectors[a] == sectors[b] for a, b in graph.edges])
    yield {
        "stocks": stock_returns().shape[1],
        "seconds": spent,
        "GB": memory,
        "edges": len(graph.edges),
        "within a sector": within,
    }


def genes():
    """learn_graph's first 500 draws on 623 mouse genes, in a new process on two cores."""
    reference_data("mice_genes.csv.gz")
    with tempfile.TemporaryDirectory() as folder:
        code = f"""
from common import reference_data
table = reference_data("mice_genes.csv.gz")
idata = pg.learn_graph(table, mcse=0.99, quiet=True, random_seed=1)
chains = [pg.edge_probabilities(idata.isel(chain=[c])) > 0.5 for c in (0, 1)]
np.savez("{folder}/found", chains=chains, error=idata["posterior"].attrs["edge_mcse"])
"""
        spent, memory = _new_process(code)
        found = dict(np.load(f"{folder}/found.npz"))
    first, second = found["chains"]
    yield {
        "seconds": spent,
        "GB": memory,
        "error": float(found["error"]),
        "edges": (first.sum() + second.sum()) / 4,
        "shared by the chains": 2 * np.sum(first & second) / (first.sum() + second.sum()),
    }


if __name__ == "__main__":
    main(
        circle,
        exchange_error,
        funds,
        thousand,
        copula,
        cross_validation,
        sizes,
        stocks,
        genes,
    )
