"""Survey weights."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from exact import assert_matches, weighted_mean
from planted import plant
from support import chain_precision, learn, values

import pymc_graphs as pg
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.components.series.moves import SeriesRows
from pymc_graphs.kernels.latent.missing import spreads_at
from pymc_graphs.stats.diagnostics import monte_carlo_error

ROWS = pg.simulate.normal_data(chain_precision(4), 40_000, random_seed=0)


def informative_sample():
    """People whose first and last answers agree are three times as likely to take part."""
    chances = np.where(ROWS[:, 0] * ROWS[:, 3] > 0, 0.12, 0.04)
    kept = np.random.default_rng(0).random(len(ROWS)) < chances
    return pd.DataFrame(ROWS[kept], columns=list("abcd")).assign(w=1 / chances[kept])


@pytest.mark.slow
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


@pytest.mark.slow
def test_equal_weights_of_any_size_change_nothing():
    group, x = np.arange(600) % 2, np.random.default_rng(1).normal(size=600)
    rows, design = ROWS[:600] + x[:, None] + 3 * group[:, None], {"by": group, "covariates": x}
    plain, weighted = (
        pg.edge_summary(learn(rows, draws=1000, **design, **weights)).set_index(
            ["group", "source", "target"]
        )
        for weights in ({}, {"weights": np.where(group, 1e6, 0.01)})
    )
    for column in ("partial_correlation", "lower", "upper"):
        assert (plain[column] - weighted[column]).abs().mean() < 0.012


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.0, 1e-9])
def test_rows_without_weight_change_nothing(weight):
    wild = 30 * np.random.default_rng(0).normal(size=(400, 4))
    weights = np.r_[np.full(400, 0.5), np.full(400, weight)]
    alone, both = (
        learn(ROWS[:400], weights=weights[:400]),
        learn(np.vstack([ROWS[:400], wild]), weights=weights),
    )
    assert both["posterior"].attrs["likelihood"] == "normal"
    np.testing.assert_allclose(
        *(values(x, "omega__record", "constant_data") for x in (both, alone)), rtol=0.02
    )
    np.testing.assert_allclose(*map(pg.edge_probabilities, (both, alone)), atol=0.1 * (weight > 0))


def with_gaps(table):
    gaps = np.random.default_rng(1).random((len(table), 4)) < 0.15
    gaps[gaps.all(axis=1)] = False
    return table[list("abcd")].mask(gaps).assign(w=table["w"])


def as_answers(table):
    return table[list("abcd")].apply(np.digitize, bins=[-1, 0, 0.7, 1.5]).assign(w=table["w"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "likelihood"),
    [
        (with_gaps, "normal"),
        (lambda table: with_gaps(as_answers(table)), "copula"),
        pytest.param(with_gaps, "student_t", marks=pytest.mark.slow),
    ],
)
def test_weights_go_with_gaps_and_ranks(change, likelihood):
    table = change(informative_sample())
    edges = pg.edge_summary(learn(table, likelihood=likelihood, weights="w"))
    is_edge = (edges["source"] + edges["target"]).isin(["ab", "bc", "cd"])
    assert list(edges["probability"] > 0.5) == list(is_edge)
    errors = (edges["partial_correlation"] - 0.35) / (edges["upper"] - edges["lower"]) * 3.92
    assert errors[is_edge].abs().max() < 3


@pytest.mark.exhaustive
def test_equal_weights_with_gaps_give_the_exact_posterior():
    table = with_gaps(informative_sample()[:80]).assign(w=0.5)
    options = {"prior": "horseshoe", "likelihood": "normal", "draws": 4000}
    draws = [
        pg.partial_correlations(idata).to_numpy()[..., *np.triu_indices(4, 1)]
        for idata in (
            learn(table, weights="w", **options),
            learn(table.drop(columns="w"), **options),
        )
    ]
    errors = np.hypot(*map(monte_carlo_error, draws))
    assert np.all(np.abs(draws[0].mean((0, 1)) - draws[1].mean((0, 1))) < 4 * errors)
    np.testing.assert_allclose(*(part.std((0, 1)) for part in draws), rtol=0.08)


def test_only_our_steps_may_complete_weighted_rows():
    table = with_gaps(informative_sample()[:60])
    with pg.graph_model(table, "lasso", likelihood="normal", weights="w") as model:
        point = read_plan(model).start
        moved = point | {key: 1.1 * point[key] for key in point if key.startswith("omega")}
        with pytest.raises(ValueError, match="or of weighted rows with gaps"):
            model.compile_logp(mode="FAST_COMPILE")(moved)
        pm.Normal("outcome", model["y_unobserved"].sum(), observed=0.0)
        with pytest.raises(ValueError, match="Nothing else may use the missing cells"):
            pg.sample()


@pytest.mark.slow
def test_weighted_student_t_rows_against_importance_sampling():
    rows, weights = 1.3 * ROWS[:14, :2], np.tile([0.3, 1.7], 7)
    model = pg.graph_model(rows, "lasso", likelihood="student_t", weights=weights)
    fixed = {"nu": 3.0, "lam": 1.0, "offset": np.zeros(2)}
    with pm.do(model, fixed) as model:
        draws = pg.sample(6000, cores=1, random_seed=0, progressbar=False)
        prior = values(
            pg.sample_prior_predictive(60_000, var_names=["omega"], random_seed=0), "omega", "prior"
        )[0]
    errors, powers = (
        rows - evaluate(model["mean"]),
        weights * weights.sum() / (weights @ weights),
    )
    densities = 0.5 * np.linalg.slogdet(prior)[1][:, None] - 2.5 * np.log1p(
        np.sum(errors @ prior * errors, -1) / 3
    )
    expected = weighted_mean(prior.reshape(-1, 4), densities @ powers)
    assert_matches(values(draws, "omega").reshape(2, -1, 4), expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("test", "function", "right", "wrong"),
    [
        (
            test_weighted_student_t_rows_against_importance_sampling,
            spreads_at,
            "powers * (nu + p)",
            "powers * nu + p",
        ),
        (
            test_equal_weights_with_gaps_give_the_exact_posterior,
            SeriesRows._draw_latents,
            "spreads, np.inf",
            "1.2 * spreads, np.inf",
        ),
    ],
)
def test_those_tests_catch_a_slightly_wrong_draw(test, function, right, wrong, monkeypatch):
    plant(monkeypatch, function, right, wrong)
    with pytest.raises(AssertionError):
        test()


@pytest.mark.slow
@pytest.mark.parametrize("least", [1, 3])
def test_counts_of_identical_rows_are_seen_and_their_remedy_works(least):
    answers = pd.DataFrame(np.digitize(ROWS[:3000], [-0.5, 0.5]))
    table = answers.value_counts().rename("count").clip(lower=least).reset_index()
    table.loc[table["count"].idxmin(), "count"] = least
    with pytest.warns(pg.DataWarning, match=r"data\.loc\[data\.index\.repeat\(counts\)\]"):
        pg.graph_model(table, weights="count")
    pg.graph_model(table.drop(columns="count"), weights=table["count"] / table["count"].sum())
    counts = table.pop("count")
    idata = learn(table.loc[table.index.repeat(counts)].sample(frac=1, random_state=0))
    assert {(0, 1), (1, 2), (2, 3)} <= set(pg.select_graph(idata).edges)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": -np.ones(50)}, "none negative"),
        ({"weights": np.r_[np.nan, np.ones(49)]}, "weights is missing in row 0"),
        ({"weights": np.r_[1e3, np.full(49, 0.9)]}, "worth only 1.1. Trim the largest"),
        ({"weights": np.r_[1e3, np.ones(49)]}, "worth only 1.1. If they count identical rows"),
        ({"weights": np.zeros(50)}, "not all 0"),
        ({"likelihood": "poisson"}, "cannot go with likelihood='poisson'"),
        ({"subject": np.arange(50) // 10}, "cannot go with subject"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pg.graph_model(**{"data": ROWS[:50], "weights": np.ones(50)} | arguments)
