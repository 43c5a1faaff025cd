"""Learn the network of the Sachs proteins: print its edges and save its picture."""

import numpy as np
import pymc as pm
from common import make_parser, save
from csv_files import write_csv

import pymc_graphs as pg


def main():
    options = make_parser(__doc__).parse_args()

    cells = np.log(pg.datasets.load_sachs())
    cells -= cells.mean()
    proteins = list(cells.columns)

    with pm.Model(coords={"node": proteins, "node_": proteins}):
        omega = pg.SpikeSlabPrecision("omega", scale=cells.std(), dims=("node", "node_"))
        pm.MvNormal("y", mu=0, tau=omega, observed=cells)
        idata = pm.sample(100 if options.quick else 1000, chains=4, random_seed=1)

    edges = pg.edge_summary(idata)
    shown = ["source", "target", "probability", "partial_correlation", "lower", "upper"]
    print(edges.loc[edges["probability"] > 0.5, shown].round(3).to_string(index=False))

    save(pg.plot_graph(idata), options.output, "sachs_network.png")
    write_csv(edges, options.output / "sachs_edges.csv", index=False)


if __name__ == "__main__":
    main()
