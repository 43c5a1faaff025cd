"""`pymc_graphs.learn_graph`: a table and a design in, a model out."""
