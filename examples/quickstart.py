"""
Which signalling proteins act on each other?
============================================

Sachs et al. (2005) measured 11 proteins and lipids in 7,466 immune cells, under nine experimental
conditions. A condition moves many proteins at once, so it must enter as a covariate.

The adjusted network has eight edges, and seven of them are in the known pathway. It misses the
other thirteen known links: these hardly show in how typical cells differ within one condition.
"""

import networkx as nx
import numpy as np
from common import make_parser, sampling, save
from csv_files import write_csv

import pymc_graphs as pg

# Each molecule's targets, as reported by Sachs et al. (2005), Science 308.
PATHWAY = {
    "plcg": ["PIP2", "PKC"],
    "PIP3": ["plcg", "PIP2", "pakts473"],
    "PIP2": ["PKC"],
    "PKC": ["PKA", "praf", "pmek", "P38", "pjnk"],
    "PKA": ["praf", "pmek", "p44/42", "pakts473", "P38", "pjnk"],
    "praf": ["pmek"],
    "pmek": ["p44/42"],
    "p44/42": ["pakts473"],
}
AROUND = "PKC P38 pjnk PKA praf pmek p44/42 pakts473 PIP3 plcg PIP2"


def main():
    options = make_parser(__doc__).parse_args()

    cells = pg.datasets.load_sachs(condition=True)
    conditions = cells.pop("condition")
    draws = 200 if options.quick else None
    idata = pg.learn_graph(np.log(cells), covariates=conditions, **sampling(draws))

    known, edges = nx.Graph(PATHWAY), pg.edge_summary(idata)
    edges["known"] = list(map(known.has_edge, edges["source"], edges["target"]))
    found = edges[edges["probability"] > 0.5]
    shown = ["source", "target", "probability", "partial_correlation", "lower", "upper", "known"]
    print(found[shown].round(3).to_string(index=False))
    print(f"{found['known'].sum()} of {len(found)} edges are among the {len(known.edges)} known.")

    panels = {"Learned, adjusted for conditions": pg.select_graph(idata), "Known pathway": known}
    axes = pg.plot_graph(panels, pos=nx.circular_layout(AROUND.split()))
    save(axes, options.output, "sachs_network.png")
    write_csv(edges, options.output / "sachs_edges.csv", index=False)


if __name__ == "__main__":
    main()
