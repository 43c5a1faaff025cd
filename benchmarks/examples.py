"""The figures that the manual quotes from the examples, as those scripts print them."""

import re
import subprocess
import sys
import tempfile

from common import ROOT, main  # isort: skip


def _printed(example, heading):
    """Return the labels and numbers that an example prints under a heading."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, ROOT / "examples" / f"{example}.py", "--output", folder]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    lines = re.search(rf"{heading}.*\n((?:.+ [\d.]+\n)+)", output)[1]
    return [line.rsplit(maxsplit=1) for line in lines.splitlines()]


def fund_alphas():
    """the distance of each estimate from the alpha of the full history."""
    names = {"ols": "OLS", "sur": "SUR", "sparse_sur": "sparse SUR"}
    for name, distance in _printed("funds", "Root mean square distance"):
        yield {"estimate": names[name], "distance, percent a month": f"{float(distance):.2f}"}


def portfolio():
    """the held-out volatility of the portfolio of least variance."""
    for name, volatility in _printed("portfolio", "Volatility a year"):
        yield {"covariance": name, "volatility a year, in percent": volatility}


if __name__ == "__main__":
    main(fund_alphas, portfolio)
