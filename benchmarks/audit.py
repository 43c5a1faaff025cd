"""The audit of tables: how often it warns of sound ones, and what it says on public data."""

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
# The manual's words for the kinds of finding whose own names say too little.
FAULTS = {
    "rows": "dependent rows",
    "id": "an id column",
    "outlier": "outliers",
    "pile": "values piled at one end",
    "total": "a total",
    "duplicate": "near-duplicates",
    "dummies": "full sets of dummies",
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
    tables, warned = dict.fromkeys(FAMILIES, 0), dict.fromkeys(FAMILIES, 0)
    for margin in MARGINS:
        for family, rows in sound_tables(margin, 10):
            tables[family] += 1
            warned[family] += bool(examine(read_cells(rows)))
    others = [family for family in FAMILIES if family != "full"]
    for label, families in {"five sparse families": others, "every pair linked": ["full"]}.items():
        yield {
            "true graph": label,
            "tables": f"{sum(tables[family] for family in families):,}",
            "with a warning": sum(warned[family] for family in families),
        }


def public_tables():
    """Return the name, the source and the cells of each table."""

    def read(name, **options):
        return reference_data(name, **options).select_dtypes("number")

    def changes(prices):
        return np.log(prices).diff().iloc[1:]

    bfi, cells = read("bfi.csv"), np.log(read("sachs.csv"))
    stocks = read("sp500_huge_prices.csv.gz")
    firms = read("us_financials_prices_daily.csv", index_col=0)
    by_source = {
        "Mardia, Kent and Bibby (1979)": {"Examination marks": read("marks.csv")},
        "Revelle, SAPA project": {
            "25 personality items, `bfi`": bfi.iloc[:, 1:26],
            "Its whole file": bfi,
        },
        "Fama and French": {
            "Monthly factor returns": read("french_factors_monthly.csv", index_col=0),
            "Monthly industry returns": read("french_industry12_monthly.csv", index_col=0),
        },
        "Yahoo Finance": {
            "Monthly returns of Vanguard funds": read("vanguard_monthly_returns.csv", index_col=0)
        },
        "Sachs et al. (2005)": {
            "Log protein levels under nine conditions": cells,
            "The first condition alone": cells[:853],
        },
        "Zhao et al. (2012), `huge`": {
            "Daily prices of 452 stocks": stocks,
            "Their returns, which ignore splits": changes(stocks),
        },
        "Belluzzo, SystemicRisk": {
            "Daily prices of financial firms": firms,
            "Their returns": changes(firms),
        },
        "Fried, Papanikolaou and Epskamp (2022)": {
            "Diaries of 79 students": read("diary_students.csv")
        },
        "City of Seattle": {
            "Log counts on a trail, by day": np.log1p(read("burke_gilman_2014.csv", index_col=0))
        },
        "Immunological Genome Project": {"Gene expression in mice": read("mice_genes.csv.gz")},
        "PHMRC, Murray et al. (2011)": {
            "Verbal autopsies": read("phmrc_adult_subset.csv").drop(columns="cause")
        },
        "Fossheim, Nilssen and Aschan (2006)": {"Barents Sea fish": read("barents_fish.csv")},
    }
    return [
        (name, source, frame)
        for source, frames in by_source.items()
        for name, frame in frames.items()
    ]


def public():
    """What the audit finds under the normal likelihood."""
    for name, source, frame in public_tables():
        faults = [FAULTS.get(found.kind, found.kind) for found in examine(read_cells(frame))]
        yield {"table": name, "source": source, "findings": ", ".join(faults) or "none"}


if __name__ == "__main__":
    main(false_alarms, public)
