"""The audit of tables: what it costs, how often it cries wolf, and what it says on public data."""

import timeit
from collections import Counter

from common import main, reference_data  # isort: skip

import numpy as np
from scipy import stats

import pymc_graphs as pg
from pymc_graphs.tables.audit import examine
from pymc_graphs.tables.reading import read_cells

SHAPES = [(3, 3), (4, 20), (5, 3), (8, 5), (10, 50), (12, 10), (20, 8), (25, 22), (30, 100)]
SHAPES += [(60, 8), (60, 200), (100, 30), (200, 3), (500, 8), (500, 50), (5000, 10)]
FAMILIES = ["ar1", "ar2", "block", "circle", "full", "random"]
MARGINS = {
    "normal": lambda z, rng: z,
    "rounded": lambda z, rng: z.round(1),
    "t, 3 degrees": lambda z, rng: z / np.sqrt(rng.chisquare(3, (len(z), 1)) / 3),
    "t, 5 degrees": lambda z, rng: z / np.sqrt(rng.chisquare(5, (len(z), 1)) / 5),
    "log-normal": lambda z, rng: np.exp(z),
    "counts": lambda z, rng: rng.poisson(np.exp(0.5 + z)),
    "binary": lambda z, rng: z > rng.uniform(-0.8, 0.8, z.shape[1]),
    "five-point": lambda z, rng: 1 + np.digitize(z, stats.norm.ppf([0.1, 0.3, 0.6, 0.85])),
}


def cost():
    """Milliseconds, on one thread, against np.cov of the complete table."""
    rng = np.random.default_rng(0)
    for n, p in [(500, 8), (2800, 25), (1258, 452), (60, 1000), (100_000, 20)]:
        rows = rng.normal(size=(n, p))
        full, gappy = (
            read_cells(rows),
            read_cells(np.where(rng.random((n, p)) < 0.05, np.nan, rows)),
        )
        calls = (lambda x=rows: np.cov(x.T), lambda t=full: examine(t), lambda t=gappy: examine(t))
        base, whole, holed = (1e3 * min(timeit.repeat(call, number=1, repeat=9)) for call in calls)
        yield {
            "table": f"{n} x {p}",
            "S": base,
            "audit": whole,
            "ratio": whole / base,
            "ratio, 5% missing": holed / base,
        }


def sound_tables(margin, repeats, seed=0):
    """Yield independent rows of every shape and graph, with and without missing cells."""
    rng = np.random.default_rng(seed)
    for (n, p), family in ((shape, family) for shape in SHAPES for family in FAMILIES):
        omega = pg.simulate.precision_matrix(family, p, random_seed=rng)
        sd = np.sqrt(np.linalg.inv(omega).diagonal())
        for missing in [0.0, 0.1] * repeats:
            rows = MARGINS[margin](pg.simulate.normal_data(omega, n, random_seed=rng) / sd, rng)
            yield family, np.where(rng.random((n, p)) < missing, np.nan, rows)


def false_alarms():
    """Sound tables that draw a finding under the normal likelihood, which has the most checks."""
    for margin in MARGINS:
        found = [(family, examine(read_cells(rows))) for family, rows in sound_tables(margin, 10)]
        kinds = Counter(f"{family}: {alarms[0].kind}" for family, alarms in found if alarms)
        listed = ", ".join(f"{count} ({kind})" for kind, count in kinds.items())
        yield {"data": margin, "tables": len(found), "warned": listed or "0"}


def public_tables():
    def read(name, **options):
        return reference_data(name, **options).select_dtypes("number")

    def returns(prices):
        return np.log(prices).diff().iloc[1:]

    yield from {
        "marks": read("marks.csv"),
        "bfi, items": read("bfi.csv").iloc[:, 1:26],
        "bfi, whole file": read("bfi.csv"),
        "French factors": read("french_factors_monthly.csv", index_col=0),
        "French industries": read("french_industry12_monthly.csv", index_col=0),
        "Vanguard funds": read("vanguard_monthly_returns.csv", index_col=0),
        "Sachs": read("sachs.csv"),
        "Sachs, logs": np.log(read("sachs.csv")),
        "Sachs, logs, first condition": np.log(read("sachs.csv"))[:853],
        "Sachs, conditions": read("sachs_conditions.csv"),
        "S&P 500 prices": read("sp500_huge_prices.csv.gz"),
        "S&P 500 returns": returns(read("sp500_huge_prices.csv.gz")),
        "financials, prices": read("us_financials_prices_daily.csv", index_col=0),
        "financials, returns": returns(read("us_financials_prices_daily.csv", index_col=0)),
        "CDS spreads": read("us_financials_cds_daily.csv", index_col=0),
        "CDS changes": returns(read("us_financials_cds_daily.csv", index_col=0)),
        "Burke-Gilman, logs": np.log1p(read("burke_gilman_2014.csv", index_col=0)),
        "diary": read("diary_students.csv"),
        "PHMRC": read("phmrc_adult_subset.csv").drop(columns="cause"),
        "mice": read("mice_genes.csv.gz"),
        "eQTL expression": read("eqtl_expression.csv"),
        "eQTL genotypes": read("eqtl_snps.csv"),
        "Barents": read("barents_fish.csv"),
    }.items()


def public():
    """The kinds of finding, with the number of columns named."""
    for name, frame in public_tables():
        row = {"table": name}
        for likelihood in ("normal", "student_t", "copula"):
            found = examine(read_cells(frame), likelihood)
            row[likelihood] = ", ".join(f"{f.kind} ({len(f.columns)})" for f in found) or "silent"
        yield row


if __name__ == "__main__":
    main(cost, false_alarms, public)
