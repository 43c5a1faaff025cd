"""
How well does a network fill in missing cells?
==============================================

Half the columns are hidden on half the rows. ``ecm_cv`` learns a network from all that is left, and
predicts them. scikit-learn's estimators do the same from the complete rows.

The default data are 150 Sachs cells of one condition. There the two sparse estimators do about
equally well, and better than the sample covariance or the columns' means.

Your own file has a column for each variable.
"""

import sys
import warnings

import numpy as np
from common import make_parser, sampling, save
from csv_files import add_csv_options, read_csv
from sklearn.covariance import EmpiricalCovariance, GraphicalLassoCV

import pymc_graphs as pg


def main():
    parser = add_csv_options(make_parser(__doc__))
    parser.add_argument("--csv", help="CSV file with observations in rows")
    parser.add_argument("--log", action="store_true", help="analyse log(1 + value)")
    options = parser.parse_args()
    if options.csv:
        table = read_csv(options.csv, options)
    else:
        table = np.log(pg.datasets.load_sachs()).iloc[:750:5]
    if options.log and (bad := list(table.columns[(table <= -1).any()])):
        sys.exit(f"--log needs values above -1, unlike some of {bad}. Use --missing or --drop.")
    table = np.log1p(table) if options.log else table

    rng, (n, p) = np.random.default_rng(0), table.shape
    rows, columns = rng.permutation(n) < n // 2, rng.permutation(p) < p // 2
    hidden = np.outer(rows, columns)
    seen = table.mask(hidden)
    mode = pg.ecm_cv(seen, folds=2 if options.quick else 5, progressbar=sampling()["progressbar"])
    guesses = {"ECM": mode.imputed.to_numpy()}

    # The peers cannot use incomplete rows, so they learn from the others.
    centre, scale = seen.mean().to_numpy(), seen.std().to_numpy()
    scores = ((seen - centre) / scale).fillna(0.0).to_numpy()
    for name, peer in (
        ("graphical lasso", GraphicalLassoCV()),
        ("sample covariance", EmpiricalCovariance()),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the lasso warns at penalties that it then rejects
            covariance = peer.fit(scores[~rows]).covariance_
        slopes = np.linalg.lstsq(covariance[np.ix_(~columns, ~columns)], covariance[~columns])[0]
        guesses[name] = centre + scale * (scores[:, ~columns] @ slopes)
    guesses["column means"] = centre

    print("Mean squared error on the hidden cells:")
    for name, guess in guesses.items():
        print(f"  {name:18} {np.nanmean(((table.to_numpy() - guess) ** 2)[hidden]):.4g}")
    save(pg.plot_path(mode), options.output, "path.png")
    save(pg.plot_validation(mode), options.output, "validation.png")


if __name__ == "__main__":
    main()
