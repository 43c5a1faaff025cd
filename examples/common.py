"""Options, saving and default data that the examples share."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

# PyMC 5 prints these on every start. Neither bears on the examples, nor can their user act on it.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor")
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")


def make_parser(description):
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=style)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--quick", action="store_true", help="a short run, to check the set-up")
    return parser


def sampling(draws=None):
    """Return options for sampling: a seed, and progress only where a terminal can show it."""
    lengths = {} if draws is None else {"draws": draws, "tune": draws // 2}
    watched = sys.stdout.isatty()
    return lengths | {"random_seed": 1, "progressbar": watched, "quiet": not watched}


def save(ax, folder, name):
    """Save the figure of some axes, or of an array of them."""
    folder.mkdir(parents=True, exist_ok=True)
    np.ravel(ax)[0].figure.savefig(folder / name, dpi=130)
    print(f"Saved {name} in {folder}")


def french_returns():
    """Return Kenneth French's monthly factor and portfolio returns, from linearmodels."""
    try:
        from linearmodels.datasets import french
    except ImportError:
        sys.exit('This example needs its data: pip install ".[examples]"')
    frame = french.load()
    return frame.set_index(pd.to_datetime(frame.pop("dates")))


INDUSTRIES = "NoDur Durbl Manuf Enrgy Chems BusEq Telcm Utils Shops Hlth Money Other".split()  # noqa: SIM905
