"""The point-mass prior beside modelSelection, the fastest exact peer; and the default's accuracy.

The comparison is skipped unless R has the package.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

from common import QUIET, dataset, each, main, reference_data, seconds, standardised  # isort: skip
from r_packages import read_r_data, require_r_package  # isort: skip

import numpy as np
import pymc as pm
from scipy.special import ndtri
from scipy.stats import rankdata

import pymc_graphs as pg


def _stocks():
    returns = np.log(reference_data("sp500_huge_prices.csv.gz")).diff().dropna().to_numpy()[:, :100]
    return ndtri((rankdata(returns, axis=0) - 0.5) / len(returns))


def _weak():
    """The random graph's edges, as partial correlations of 0.15 to 0.3."""
    rng = np.random.default_rng(0)
    edges = np.triu(np.sign(pg.simulate.precision_matrix("random", 100, random_seed=0)), 1)
    upper = edges * rng.uniform(0.15, 0.3, edges.shape)
    return pg.simulate.normal_data(np.eye(100) + upper + upper.T, 200, random_seed=rng)


TABLES = {
    "Weak random graph": _weak,
    "Random graph": lambda: dataset("random", 100),
    "bfi": lambda: reference_data("bfi.csv", index_col=0).iloc[:, :25].dropna().to_numpy(),
    "100 stocks": _stocks,
    "Burke-Gilman": lambda: np.log1p(reference_data("burke_gilman_2014.csv", index_col=0).dropna()),
    "125 genes": lambda: reference_data("mice_genes.csv.gz").to_numpy()[:, :125],
}
# For each table: the peer's iterations, and ours. Each chain then takes 5 to 20 seconds.
LENGTHS = {
    "Weak random graph": (350, 5000),
    "Random graph": (350, 5000),
    "bfi": (2500, 32_000),
    "100 stocks": (170, 4000),
    "Burke-Gilman": (220, 5000),
    "125 genes": (60, 6000),
}
CHAINS = 4


def _theirs(rows, iterations, starts):
    """Return each chain's edge probabilities, and a chain's mean seconds.

    The ``starts`` are draws from the posterior, so the peer spends no time on burn-in.
    """
    script = f"""
        library(modelSelection)
        y <- as.matrix(read.csv("y.csv", header = FALSE))
        p <- ncol(y)
        for (seed in 1:{CHAINS}) {{
          set.seed(seed)
          start <- unname(as.matrix(read.csv(paste0(seed, ".csv"), header = FALSE)))
          time <- system.time(fit <- modelSelectionGGM(
            y, priorModel = modelbinomprior(2 / (p - 1)), center = FALSE, scale = FALSE,
            sampler = "Gibbs", niter = {iterations}, burnin = 0,
            updates_per_iter = p, updates_per_column = p, Omegaini = start, verbose = FALSE))
          found <- matrix(0, p, p)
          found[t(fit$indexes)] <- fit$margpp
          cat(time[["elapsed"]], pmax(found, t(found)), "\\n", file = "out.txt", append = TRUE)
        }}
    """
    with tempfile.TemporaryDirectory() as name:
        np.savetxt(Path(name) / "y.csv", rows, delimiter=",")
        for seed, start in enumerate(starts, 1):
            np.savetxt(Path(name) / f"{seed}.csv", start, delimiter=",")
        (Path(name) / "run.R").write_text(script)
        subprocess.run(["Rscript", "run.R"], cwd=name, check=True, capture_output=True)
        found = np.loadtxt(Path(name) / "out.txt")
    return found[:, 1:], found[:, 0].mean()


def _ours(rows, iterations, v0=0.0, method="auto", tempering=None):
    """The same by pg.sample, and the last draws. Its time includes burn-in and storing draws."""
    p = rows.shape[1]
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", p, v0, pi=2 / (p - 1))
        pg.ScatterMatrix("S", len(rows), tau=omega, observed=rows.T @ rows)
        sweeps = max(1, iterations // 400 // max(1, 100 // p))
        step = pg.PrecisionGibbs(method=method, sweeps=sweeps, tempering=tempering)
        options = {"chains": CHAINS, "cores": 1, "random_seed": 1}
        idata = pg.sample(300, tune=100, step=step, **options, **QUIET)
    chains = [pg.edge_probabilities(idata.isel(chain=[c])) for c in range(CHAINS)]
    spent, ends = idata["posterior"].attrs["sampling_time"], idata["posterior"]["omega"][:, -1]
    return np.reshape(chains, (CHAINS, -1)), spent / CHAINS, ends.to_numpy()


def _error(chains, reference):
    uncertain = (reference > 0.1) & (reference < 0.9)
    return np.sqrt(chains[:, uncertain].var(axis=0, ddof=1).mean())


def efficiency():
    """1 / (mean squared error x seconds) of the uncertain edges, from four chains on one core."""
    require_r_package("modelSelection")
    _ours(dataset("random", 100), 1)  # load the kernels
    for name, load in TABLES.items():
        rows = standardised(np.asarray(load(), float))
        ours, our_time, ends = _ours(rows, LENGTHS[name][1])
        theirs, their_time = _theirs(rows, LENGTHS[name][0], ends)
        errors = [_error(chains, ours.mean(axis=0)) for chains in (theirs, ours)]
        yield {
            "table": name,
            "rows x nodes": "{:,} x {}".format(*rows.shape),
            "its error": f"{errors[0]:.2g}",
            "its seconds": f"{their_time:.0f}",
            "our error": f"{errors[1]:.2g}",
            "our seconds": f"{our_time:.0f}",
            "ratio of efficiencies": round(
                errors[0] ** 2 * their_time / (errors[1] ** 2 * our_time)
            ),
        }


def tempering():
    """the 125 genes without tempering and with three levels, for about as many sweeps."""
    rows = standardised(TABLES["125 genes"]())
    runs = {levels: _ours(rows, 4000 // (2 * levels - 1), tempering=levels) for levels in (1, 3)}
    reference = np.mean([chains for chains, *_ in runs.values()], axis=(0, 1))
    for levels, (chains, spent, _) in runs.items():
        yield {
            "levels": levels,
            "seconds": f"{spent:.0f}",
            "error": f"{_error(chains, reference):.2g}",
        }


def _default(rows, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return seconds(lambda: pg.learn_graph(rows, **QUIET | {"random_seed": 1} | options))


def _time_and_error(rows, **options):
    _default(rows, **options | {"draws": 4, "tune": 4, "cores": 1})  # load the kernels
    spent, idata = _default(rows, **options)
    error = idata["posterior"].attrs["edge_mcse"]
    return {"seconds": f"{spent:.1f}", "error": f"{error:.3f}"}


def tasks():
    """learn_graph on two cores with warm caches, to the default accuracy."""
    truth = pg.simulate.precision_matrix("random", 15, random_seed=0)
    answers = np.digitize(pg.simulate.normal_data(truth, 500, random_seed=0), [-1, -0.3, 0.3, 1])
    gappy = np.where(np.random.default_rng(0).random(answers.shape) < 0.01, np.nan, answers)
    cases = {
        "500 x 15 answers": (answers, {}),
        "the same with 1% missing": (gappy, {}),
        "Burke-Gilman": (TABLES["Burke-Gilman"](), {}),
        "100 stocks": (_stocks(), {}),
        "100 stocks, G-Wishart": (_stocks(), {"prior": "gwishart"}),
        "125 genes": (TABLES["125 genes"](), {}),
    }
    for name, (rows, options) in cases.items():
        yield {"table": name} | _time_and_error(rows, **options)


def wenchuan():
    """learn_graph on the complete rows of bgms's Wenchuan answers, with the chains in turn."""
    rows = read_r_data("Wenchuan", "bgms").dropna()
    for likelihood in ("normal", "copula"):
        yield {"likelihood": likelihood} | _time_and_error(rows, likelihood=likelihood, cores=1)


def _edges(rows, draws, seed):
    idata = _default(rows, draws=draws, tune=draws // 2, cores=1, random_seed=seed)[1]
    return pg.edge_summary(idata).sort_values(["source", "target"])[["probability", "mcse"]]


def honesty():
    """the reported mcse of the uncertain edges beside their spread over four seeds."""
    for name in ("100 stocks", "Burke-Gilman", "125 genes"):
        runs = each(_edges, [(TABLES[name](), 1000, seed) for seed in range(4)])
        found, errors = np.moveaxis(runs, -1, 0)
        uncertain = np.abs(found.mean(axis=0) - 0.5) < 0.4
        reported = np.sqrt(np.mean(errors[:, uncertain] ** 2))
        spread = _error(found, found.mean(axis=0))
        yield {"table": name, "reported": f"{reported:.2g}", "spread over seeds": f"{spread:.2g}"}


if __name__ == "__main__":
    main(efficiency, tempering, tasks, wenchuan, honesty)
