"""Survey weights."""

import numpy as np
import pandas as pd
import pytest
from support import chain_precision, learn, values

import pymc_graphs as pg

ROWS = pg.simulate.normal_data(chain_precision(4), 40_000, random_seed=0)


def informative_sample():
    """People whose first and last answers agree are three times as likely to take part."""
    chances = np.where(ROWS[:, 0] * ROWS[:, 3] > 0, 0.12, 0.04)
    kept = np.random.default_rng(0).random(len(ROWS)) < chances
    return pd.DataFrame(ROWS[kept], columns=list("abcd")).assign(w=1 / chances[kept])


def test_weights_remove_the_edge_that_sampling_made():
    table = informative_sample()
    assert pg.select_graph(learn(table.drop(columns="w"))).has_edge("a", "d")
    idata = learn(table, weights="w")
    assert sorted(pg.select_graph(idata).edges) == [("a", "b"), ("b", "c"), ("c", "d")]
    kish = table["w"].sum() ** 2 / np.sum(table["w"] ** 2)
    assert values(idata, "S__n", "constant_data") == pytest.approx(kish - 1)
    weighted = np.cov(table[list("abcd")].T, aweights=table["w"], ddof=0)
    assert values(idata, "S", "observed_data") == pytest.approx(kish * weighted)
    assert pg.predict(idata, table[:2][["b", "c"]]).shape == (4, 5)


def test_equal_weights_of_any_size_change_nothing():
    group, x = np.arange(600) % 2, np.random.default_rng(1).normal(size=600)
    rows, design = ROWS[:600] + x[:, None] + 3 * group[:, None], {"by": group, "covariates": x}
    plain, weighted = (
        pg.edge_summary(learn(rows, **design, **weights)).set_index(["group", "source", "target"])
        for weights in ({}, {"weights": np.where(group, 1e6, 0.01)})
    )
    for column in ("partial_correlation", "lower", "upper"):
        assert (plain[column] - weighted[column]).abs().mean() < 0.012


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": -np.ones(50)}, "none of them negative"),
        ({"weights": np.r_[np.nan, np.ones(49)]}, "weights is missing in row 0"),
        ({"weights": np.r_[1e3, np.ones(49)]}, "worth only 1.1. Trim the largest"),
        ({"weights": np.zeros(50)}, "worth only 0.0"),
        ({"likelihood": "copula"}, "cannot go with likelihood='copula'"),
        ({"subject": np.arange(50) // 10}, "cannot go with subject"),
        ({"data": np.vstack([[np.nan, 1, 1, 1], ROWS[:49]])}, "cells are missing in row 0"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pg.graph_model(**{"data": ROWS[:50], "weights": np.ones(50)} | arguments)
