"""
Which series move together, and which lead?
===========================================

In a graphical vector autoregression each row is a sparse regression on the row before, and the
errors have a graph of their own.

By default six simulated series get shocks in two clusters, and pass them along a ring. The model
tells the two networks apart. ``learn_graph(table, time=...)`` builds such a model, and this script
writes it out.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from common import make_parser, sampling, save
from csv_files import add_csv_options, read_csv

import pymc_graphs as pg


def simulate(n=400, p=6):
    lagged = 0.3 * np.eye(p) + 0.25 * np.roll(np.eye(p), 1, axis=1)
    rows = pg.simulate.normal_data(np.kron(np.eye(2), np.eye(3) * 1.35 - 0.35), n, random_seed=0)
    for t in range(1, n):
        rows[t] += rows[t - 1] @ lagged
    return pd.DataFrame(rows, columns=list("abcdef"))


def pairs_of_rows(table):
    """Return the standardised rows before and after each step whose first row is complete."""
    if constant := list(table.columns[~(table.std() > 0)]):
        sys.exit(f"The columns {constant} do not vary. Use --drop.")
    rows = ((table - table.mean()) / table.std()).to_numpy()
    usable = ~np.isnan(rows[:-1]).any(axis=1) & ~np.isnan(rows[1:]).all(axis=1)
    if usable.sum() < 10 or table.shape[1] < 2:
        sys.exit("This needs two series, and ten complete rows that another row follows.")
    if not usable.all():
        print(f"{(~usable).sum()} steps start from a gap or end in an empty row, and are left out.")
    before, after = rows[:-1][usable], rows[1:][usable]
    if trending := list(table.columns[np.nanmean((after - before) ** 2, axis=0) < 0.04]):
        print(f"{trending} hardly change from row to row. For prices, use --returns.")
    return before, after


def main():
    parser = add_csv_options(make_parser(__doc__))
    parser.add_argument(
        "--csv", help="CSV file with a column for each series, the oldest row first"
    )
    parser.add_argument("--returns", action="store_true", help="analyse changes of the logarithm")
    options = parser.parse_args()
    table = read_csv(options.csv, options) if options.csv else simulate()
    if options.returns and (bad := list(table.columns[(table <= 0).any()])):
        sys.exit(f"--returns needs positive values, unlike some of {bad}. Use --missing or --drop.")
    before, after = pairs_of_rows(np.log(table).diff().iloc[1:] if options.returns else table)

    dims = ("node", "node_")
    with pm.Model(coords=dict.fromkeys(dims, table.columns)):
        # With pi=1 the intercepts have a plain normal prior, and are drawn with the rest.
        intercept = pg.SpikeSlabCoefficients("intercept", 0.1, 1.0, pi=1, dims="node")
        lagged = pg.SpikeSlabCoefficients("lagged", 0.005, 0.3, pi=0.2, dims=dims)
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", pi=0.2, dims=dims))
        pm.MvNormal("y", intercept + before @ lagged, tau=omega, observed=after)
        idata = pg.sample(**sampling(30 if options.quick else 1000))

    shown = ["source", "target", "probability", "coefficient", "lower", "upper"]
    print(pg.edge_summary(idata, "lagged")[shown].head(15).round(2).to_string(index=False))
    titles = {"omega": "Within a period", "lagged": "From one period to the next"}
    graphs = {title: pg.select_graph(idata, name) for name, title in titles.items()}
    for title, graph in graphs.items():
        print(f"{title}: {graph.number_of_edges()} edges")
    save(pg.plot_graph(graphs), options.output, "autoregression.png")


if __name__ == "__main__":
    main()
