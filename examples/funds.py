"""
Does a young fund beat the market?
==================================

Five years of returns say little about a fund's alpha. But the fund moves with passive assets whose
alphas are known from decades, and a model of them together carries that knowledge over. This is
the study of Wang and Li (2012, table 2), with three estimates: least squares (OLS), seemingly
unrelated regressions (SUR), and SUR with a learned graph and a spike on the alphas.

Without files, 18 sorted portfolios cut to their last 60 months stand in for funds, so their full
history can judge the estimates. OLS shows no portfolio to beat the market, and SUR shows three.
Both joint models come closer to the full history than OLS does. The full SUR is closest, because
these alphas are real and the spike pulls them towards zero. The edges between a fund and the
passive assets suggest what it holds, and are listed too. Raise ``--draws`` where ``r_hat`` or
``edge_r_hat`` is above 1.05.

Your own files hold monthly returns as decimals, and a column of months.
"""

import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import INDUSTRIES, french_returns, make_parser, sampling, save
from csv_files import add_csv_options, read_csv, write_csv

import pymc_graphs as pg


def stand_ins():
    print("Sorted portfolios, cut to their last 60 months, stand in for funds.")
    frame = french_returns()
    excess = frame.sub(frame["RF"], axis=0)
    passive = frame[["SMB", "HML", "Mom"]].join(excess[INDUSTRIES])
    return excess.filter(regex=r"^S\d[VM]\d$"), passive, frame["MktRF"]


def monthly(options, which):
    """Read one of the three files as returns in decimals, with a row for each month."""
    path = getattr(options, which)
    table = read_csv(path, options, dates=True, one_of_several=True).to_period("M")
    if table.index.has_duplicates:
        month = table.index[table.index.duplicated()][0]
        sys.exit(f"{path} has several rows for {month}. Compound them to monthly returns.")
    for code in (-99.99, -999):  # French's library
        if (table == code).any(axis=None):
            sys.exit(f"{path} holds {code}, which is not a return. Pass --missing {code}.")
    if which in options.percent:
        return table / 100
    if bad := list(table.columns[(table < -1).any() | (table.abs().median() > 0.5)]):
        sys.exit(
            f"{path}: {bad[0]!r} reaches {max(table[bad[0]].dropna(), key=abs):g}, too large for "
            f"a return in decimals. Pass --percent {which}, or --drop a column of something else."
        )
    return table


def from_files(options):
    funds, factors = monthly(options, "funds"), monthly(options, "factors")
    spellings = {"mktrf": "MktRF", "rf": "RF"}
    factors.columns = [spellings.get(re.sub(r"[-_. ]", "", c.lower()), c) for c in factors]
    if not {"MktRF", "RF"} <= set(factors):
        sys.exit(f"{options.factors} needs the columns MktRF and RF; it has {list(factors)}.")
    factors = factors.dropna(subset=["MktRF", "RF"])
    if (lost := funds.dropna(how="all").index.difference(factors.index)).size:
        print(f"Left out {lost.size} months of the funds, from {lost[0]}, that lack MktRF or RF.")
    passive = factors.drop(columns=["MktRF", "RF"])
    if options.portfolios:
        passive = passive.join(monthly(options, "portfolios").sub(factors["RF"], axis=0))
    return funds.reindex(factors.index).sub(factors["RF"], axis=0), passive, factors["MktRF"]


def forest_plot(table, truth):
    _, ax = plt.subplots(figsize=(6.5, 1.5 + 0.4 * len(table)), layout="constrained")
    places = np.arange(len(table))
    for shift, key, label, marker in (
        (-0.22, "ols", "OLS", "o"),
        (0, "sur", "SUR", "s"),
        (0.22, "sparse_sur", "sparse SUR", "^"),
    ):
        ax.errorbar(
            table[key], places + shift, xerr=2 * table[f"{key}_se"], fmt=marker, ms=3.5, label=label
        )
    if truth is not None:
        ax.plot(truth, places, "k|", ms=16, mew=1.5, label="full history", zorder=3)
    ax.axvline(0, color="grey", lw=0.8)
    ax.set_yticks(places, table.index, parse_math=False)
    ax.set(xlabel="alpha, % a month, with two standard errors", ylim=(len(table), -1))
    ax.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1))
    return ax


def main():
    parser = add_csv_options(make_parser(__doc__))
    parser.add_argument("--funds", help="CSV file of the funds' returns; empty cells are fine")
    parser.add_argument("--factors", help="CSV file with MktRF, RF and any long-short factors")
    parser.add_argument("--portfolios", help="CSV file of passive portfolios' returns")
    parser.add_argument(
        "--percent",
        nargs="+",
        default=[],
        choices=["funds", "factors", "portfolios"],
        help="the files that are in percent, as those of French's library are",
    )
    parser.add_argument("--draws", type=int, default=500, help="draws of each chain")
    options = parser.parse_args()
    if bool(options.funds) != bool(options.factors):
        parser.error("--funds and --factors go together")
    if options.portfolios and not options.funds:
        parser.error("--portfolios needs --funds and --factors")

    whole, passive, market = (
        100 * x for x in (from_files(options) if options.funds else stand_ins())
    )
    funds, draws = whole.copy(), options.draws
    if not options.funds:
        funds.iloc[:-60] = np.nan
    if options.quick:
        funds, passive, draws = funds.iloc[:, :2], passive.iloc[:, :3], 20
    runs = {"draws": draws, "tune": draws // 4, "random_seed": 1}
    runs["progressbar"] = sampling()["progressbar"]
    table = pg.fund_alphas(funds, passive, market, n_jobs=1 if options.quick else -1, **runs)
    links = table.filter(regex="^link_")
    print(table.drop(columns=links.columns).round(3).to_string())
    print("\nThe probable links of each fund, with their probabilities:")
    for fund, row in links.rename(columns=lambda name: name.removeprefix("link_")).iterrows():
        probable = row[row > 0.5].sort_values(ascending=False)
        print(f"{fund}:", ", ".join(f"{k} {value:.2f}" for k, value in probable.items()) or "none")

    truth = None if options.funds else np.polyfit(market, whole[funds.columns], 1)[1]
    if truth is not None:
        distance = np.sqrt((table[["ols", "sur", "sparse_sur"]].sub(truth, axis=0) ** 2).mean())
        print("\nRoot mean square distance from the full-history alpha:")
        print(distance.round(3).to_string())
    save(forest_plot(table, truth), options.output, "fund_alphas.png")
    write_csv(table, options.output / "fund_alphas.csv")

    name = table["probability"].idxmax()
    model = pg.sparse_sur(pd.concat([funds[name], passive], axis=1), market)
    idata = pg.sample(model=model, **sampling(2 * draws))
    groups = ["fund"] + ["passive asset"] * passive.shape[1]
    save(pg.plot_graph(idata, groups=groups), options.output, "fund_graph.png")


if __name__ == "__main__":
    main()
