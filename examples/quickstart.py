"""Learn the network of the Sachs proteins: print its edges and save its picture."""

import argparse
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_graphs as pg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--quick", action="store_true", help="few draws, to check the set-up")
    options = parser.parse_args()

    cells = np.log(pg.datasets.load_sachs())
    cells -= cells.mean()
    proteins = list(cells.columns)

    with pm.Model(coords={"node": proteins, "node_": proteins}):
        omega = pg.SpikeSlabPrecision("omega", scale=cells.std(), dims=("node", "node_"))
        pm.MvNormal("y", mu=0, tau=omega, observed=cells)
        idata = pm.sample(100 if options.quick else 1000, chains=4, random_seed=1)

    edges = pg.edge_summary(idata)
    print(edges[edges["probability"] > 0.5].round(3).to_string(index=False))

    options.output.mkdir(parents=True, exist_ok=True)
    edges.to_csv(options.output / "sachs_edges.csv", index=False)
    pg.plot_graph(idata).figure.savefig(options.output / "sachs_network.png", dpi=120)
    print(f"\nSaved sachs_edges.csv and sachs_network.png in {options.output.resolve()}")


if __name__ == "__main__":
    main()
