"""The mean of a table, or the linear predictor of a regression."""

import numpy as np
import pytensor.tensor as pt

from generated.design import Choice


def regression(write, compute, weight=1.0, avoids=()):
    return Choice(write, compute, weight, (), {"vector", "no mean", "one response", *avoids})


def level(write, compute, weight=1.0, avoids=()):
    """Return an entry that a copula, whose ranks say nothing of a level, does not take."""
    return Choice(write, compute, weight, (), {"no mean", "no matrix", "copula", *avoids})


def one_response(write, compute):
    return Choice(write, lambda d: compute(d)[..., None], needs={"one response"})


def product(d):
    return d.fixed("X") @ d["B"]


def transposed_product(d):
    return d.fixed("X") @ d["B_transposed"].mT


def vector_product(d):
    return d["slopes"] @ d.fixed("X").T


# The PyMC side of "none" returns None, and the model then leaves the mean out where it can.
MEANS = {
    "none": Choice(lambda m: None, lambda d: 0.0, weight=5, avoids={"no matrix"}),
    "fixed": level(lambda m: m.fixed("offset"), lambda d: d.fixed("offset")),
    "scalar": level(lambda m: m["a"], lambda d: d.scalar("a")),
    "by column": level(lambda m: m["alpha"], lambda d: d.table("alpha"), weight=3),
    "by row": level(
        lambda m: m["row_levels"][:, None], lambda d: d["row_levels"][..., None], avoids={"vector"}
    ),
    "X @ B": regression(lambda m: m.fixed("X") @ m["B"], product, weight=2),
    "dot(X, B)": regression(lambda m: pt.dot(m.fixed("X"), m["B"]), product, weight=0.5),
    "X @ B.T": regression(lambda m: m.fixed("X") @ m["B_transposed"].T, transposed_product),
    "(B @ X.T).T": regression(lambda m: (m["B_transposed"] @ m.fixed("X").T).T, transposed_product),
    "(X[:, :, None] * B).sum(1)": regression(
        lambda m: (m.fixed("X")[:, :, None] * m["B"]).sum(axis=1), product, weight=0.5
    ),
    "(X @ slopes)[:, None]": regression(
        lambda m: (m.fixed("X") @ m["slopes"])[:, None],
        lambda d: vector_product(d)[..., None],
        avoids={"no matrix"},
    ),
    "a + X @ B": regression(
        lambda m: m["a"] + m.fixed("X") @ m["B"],
        lambda d: d.scalar("a") + product(d),
        avoids={"copula"},
    ),
    "intercepts + X @ B": regression(
        lambda m: m["intercepts"] + m.fixed("X") @ m["B"],
        lambda d: d.table("intercepts") + product(d),
        weight=2,
        avoids={"copula"},
    ),
    "alpha + X @ B": regression(
        lambda m: m["alpha"] + m.fixed("X") @ m["B"],
        lambda d: d.table("alpha") + product(d),
        avoids={"copula"},
    ),
    "effects[group]": regression(
        lambda m: m["effects"][m.fixed("row_group")],
        lambda d: d["effects"][:, d.fixed("row_group")],
        weight=1.5,
        avoids={"copula"},
    ),
    "X @ slopes": one_response(lambda m: m.fixed("X") @ m["slopes"], vector_product),
    "a + X @ slopes": one_response(
        lambda m: m["a"] + m.fixed("X") @ m["slopes"],
        lambda d: d.scalar("a", 1) + vector_product(d),
    ),
    "slopes @ X.T + a": one_response(
        lambda m: m["slopes"] @ m.fixed("X").T + m["a"],
        lambda d: d.scalar("a", 1) + vector_product(d),
    ),
}


def full_mean(d, mean, rows):
    """Broadcast a NumPy mean to (draw, row or unit, column)."""
    return np.broadcast_to(mean, (d.count, *d.design.shape(rows, "column")))
