"""The step methods, which carry out a `Plan`. They read no PyTensor graph."""
