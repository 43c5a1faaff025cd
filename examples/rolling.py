"""
How does a market's network change over time?
=============================================

A precision graph and a covariance graph are learned in a moving window, as in section 6 of Wang
(2015). The default data are the monthly returns of 12 US industries.

The covariance graph is always complete, since the market moves every industry. The precision graph
links about a third of the pairs, and is densest in the five years to 1999 and to 2012.

Your own file holds prices, with a column of dates, and empty cells where a firm is not traded.
"""

import sys

import numpy as np
from common import INDUSTRIES, french_returns, make_parser, sampling, save
from csv_files import add_csv_options, read_csv

import pymc_graphs as pg


def main():
    parser = add_csv_options(make_parser(__doc__))
    parser.add_argument("--csv", help="CSV file of prices")
    parser.add_argument(
        "--window", type=int, help="rows in a window: 60 months, or 250 of your rows"
    )
    parser.add_argument("--step", type=int, help="rows between windows; by default half a window")
    options = parser.parse_args()
    if options.csv:
        prices = read_csv(options.csv, options, dates=True)
        if bad := list(prices.columns[(prices <= 0).any()]):
            sys.exit(f"The prices of {bad} are not all positive. Use --missing 0, or --drop.")
        returns = np.log(prices).diff().iloc[1:]
    else:
        returns = french_returns()[INDUSTRIES]
    window = options.window or min(len(returns), 250 if options.csv else 60)
    draws, step = 20 if options.quick else 500, options.step or window // 2
    if options.quick:
        returns = returns.iloc[-window - step :]

    result = pg.rolling_graphs(
        returns,
        window,
        step,
        draws=draws,
        tune=draws,
        n_jobs=1 if options.quick else -1,
        progressbar=sampling()["progressbar"],
        random_seed=1,
    )
    table = result["n_edges"].to_pandas().assign(both=result["n_common"], nodes=result["n_nodes"])
    print(table.assign(r_hat=result["r_hat"].max("kind").round(2)).to_string())
    save(pg.plot_rolling(result), options.output, "rolling.png")
    result.to_netcdf(options.output / "rolling.nc")


if __name__ == "__main__":
    main()
