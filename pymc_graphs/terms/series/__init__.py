"""Reading the private `Series` of `learn_graph`: its rows, and what moves with them."""
