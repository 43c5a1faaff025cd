"""Options, saving and default data that the examples share."""

import argparse
import sys
from pathlib import Path

import pandas as pd


def make_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--quick", action="store_true", help="a short run, to check the set-up")
    return parser


def save(ax, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / name, dpi=130)
    print(f"Saved {folder / name}")


def french_returns():
    """Return Kenneth French's monthly factor and portfolio returns, from linearmodels."""
    try:
        from linearmodels.datasets import french
    except ImportError:
        sys.exit('This example needs its data: pip install ".[examples]"')
    frame = french.load()
    return frame.set_index(pd.to_datetime(frame.pop("dates")))


INDUSTRIES = "NoDur Durbl Manuf Enrgy Chems BusEq Telcm Utils Shops Hlth Money Other".split()  # noqa: SIM905
