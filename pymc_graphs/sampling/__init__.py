"""`pymc_graphs.sample`."""
