"""What the benchmark and validation scripts share. Import it before NumPy."""

import os

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pymc_graphs as pg

ROOT = Path(__file__).resolve().parents[1]
QUIET = {"progressbar": False, "quiet": True, "compute_convergence_checks": False}


class Skipped(Exception):
    """Something that a measurement needs is absent."""


def reference_data(name, **options):
    """Read a public data set that the project may not redistribute."""
    path = Path(os.environ.get("PYMC_GRAPHS_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        raise Skipped(f"{name} is not in the folder that PYMC_GRAPHS_DATA names")
    return pd.read_csv(path, **options)


def standardised(rows):
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def stock_returns():
    """Daily log returns of 452 stocks, clipped at 10% because the prices ignore splits."""
    return np.log(reference_data("sp500_huge_prices.csv.gz")).diff().dropna().clip(-0.1, 0.1)


def dataset(name, p, seed=0):
    """Return standardised rows: 2p simulated ones, or all days of the first p stocks."""
    if name == "stocks":
        return standardised(stock_returns().to_numpy()[:, :p])
    truth = (
        np.eye(p) if name == "noise" else pg.simulate.precision_matrix(name, p, random_seed=seed)
    )
    return standardised(pg.simulate.normal_data(truth, 2 * p, random_seed=seed))


def seconds(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def each(function, cases):
    """Run the cases on all cores. Convergence warnings of the peers would drown the tables."""

    def quietly(case):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(*case)

    return np.array(Parallel(n_jobs=-1)(delayed(quietly)(case) for case in cases))


def show(rows):
    """Print dictionaries as a Markdown table, a row at a time, and return them."""

    def cell(value):
        if isinstance(value, float) and np.isnan(value):
            return ""
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return str(value)

    kept = []
    for row in rows:
        if not kept:
            print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(cell, row.values()))} |", flush=True)
        kept.append(row)
    return kept


def main(*sections):
    """Show the tables named on the command line, or all of them."""
    named = {section.__name__: section for section in sections}
    if not set(sys.argv[1:]) <= set(named):
        sys.exit(f"Choose among: {' '.join(named)}")
    for name in sys.argv[1:] or named:
        print(f"\n### {name}: {named[name].__doc__}\n", flush=True)
        try:
            show(named[name]())
        except Skipped as reason:
            print(f"Skipped: {reason}.")
