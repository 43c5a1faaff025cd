"""Tables and pictures from a trace, and the trace in ArviZ."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import labelled_model, sample, values

import pymc_graphs as pg
from pymc_graphs.stats import trace

NAMES = ["a", "$b$ and $", "γ", "d", "e"]  # noqa: RUF001
TRUTH = np.eye(5)
TRUTH[0, 1] = TRUTH[1, 0] = -0.5
TRUTH[1, 2] = TRUTH[2, 1] = 0.4


@pytest.fixture(scope="module")
def fitted():
    with labelled_model(NAMES) as model:
        omega = pg.SpikeSlabPrecision("omega", dims=("node", "node_"), pi=0.1)
        pm.MvNormal("y", tau=omega, observed=pg.simulate.normal_data(TRUTH, 400, random_seed=0))
        return model, sample(300)


def test_tables_agree_with_the_draws(fitted):
    idata = fitted[1]
    probabilities, table = pg.edge_probabilities(idata), pg.edge_summary(idata, interval=0.8)
    assert list(probabilities["node"]) == NAMES
    np.testing.assert_array_equal(probabilities, probabilities.T)
    assert len(table) == 10
    assert table["r_hat"].max() < 1.05
    top, draws = table.iloc[0], values(idata, "omega")
    partial = -draws[..., 0, 1] / np.sqrt(draws[..., 0, 0] * draws[..., 1, 1])
    assert (top["source"], top["target"]) == (NAMES[0], NAMES[1])
    assert top["probability"] == pytest.approx(probabilities[0, 1].item())
    assert top["partial_correlation"] == pytest.approx(partial.mean())
    assert [top["lower"], top["upper"]] == pytest.approx(np.quantile(partial, [0.1, 0.9]))


def test_blocks_do_not_change_the_table(fitted, monkeypatch):
    whole = pg.edge_summary(fitted[1])
    monkeypatch.setattr(trace, "_BLOCK", 2000)
    pd.testing.assert_frame_equal(pg.edge_summary(fitted[1]), whole)


def test_selected_graph(fitted):
    graph = pg.select_graph(fitted[1])
    assert list(graph) == NAMES
    assert pg.simulate.graph_scores(graph, TRUTH)["mcc"] == 1
    assert graph.edges[NAMES[1], NAMES[2]]["partial_correlation"] == pytest.approx(-0.4, abs=0.1)
    assert len(pg.select_graph(fitted[1], threshold=1e-6).edges) == 10
    with pytest.raises(ValueError, match="threshold must lie"):
        pg.select_graph(fitted[1], threshold=50)


def test_plot_shows_sign_strength_and_literal_labels(fitted):
    ax = pg.plot_graph(fitted[1], groups=list("xxyyy"))
    ax.figure.canvas.draw()
    weaker, stronger = ax.collections[0].get_linewidths()
    assert weaker < stronger
    assert len({tuple(colour[:3]) for colour in ax.collections[0].get_colors()}) == 2
    assert [text.get_text().replace("\n", " ") for text in ax.texts] == NAMES
    assert pg.plot_graph(fitted[1], ax=ax) is ax
    with pytest.raises(ValueError, match="groups must give a group for each of the 5"):
        pg.plot_graph(fitted[1], groups=[1, 2])


def test_netcdf_round_trip(fitted, tmp_path):
    fitted[1].to_netcdf(tmp_path / "trace.nc")
    loaded = az.from_netcdf(tmp_path / "trace.nc")
    pd.testing.assert_frame_equal(pg.edge_summary(loaded), pg.edge_summary(fitted[1]))


@pytest.mark.usefixtures("interpreted")
def test_arviz_and_predictive_sampling(fitted):
    model, idata = fitted[0], fitted[1].copy()
    assert len(az.summary(idata)) == 25
    assert az.ess(idata)["omega"].min() > 100
    with model:
        pm.compute_log_likelihood(idata, progressbar=False)
        prior = pm.sample_prior_predictive(5, random_seed=0)
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    assert az.loo(idata, pointwise=True).pareto_k.max() < 0.7
    assert np.linalg.eigvalsh(values(prior, "omega", "prior")).min() > 0
    rows = values(predicted, "y", "posterior_predictive").reshape(-1, 5)
    seen = values(idata, "y", "observed_data")
    np.testing.assert_allclose(np.cov(rows.T), np.cov(seen.T), atol=0.15)


@pytest.mark.parametrize("nodes", [NAMES[::-1], NAMES[:3]])
def test_a_trace_with_other_nodes_is_refused(fitted, nodes):
    with pytest.raises(ValueError, match="cut or reordered"):
        pg.edge_summary(fitted[1].sel(node=nodes, node_=nodes))


def test_the_record_cannot_be_set_apart_from_the_model(fitted):
    with pytest.raises(TypeError, match="SharedVariable"):
        pm.set_data({"omega__record": np.zeros((5, 9))}, model=fitted[0])


def test_traces_that_cannot_be_read(fitted):
    with pytest.raises(TypeError, match=r"result of pm\.sample"):
        pg.edge_summary(np.eye(3))
    with pm.Model():
        pg.SpikeSlabPrecision("omega", 3, pi=pm.Data("pi", 0.3))
        partial = sample(5, var_names=["omega"])
    with pytest.raises(ValueError, match="'omega__pi'. Add it to var_names"):  # noqa: RUF043
        pg.edge_summary(partial)
    newer = fitted[1].copy()
    record = newer["constant_data"]["omega__record"]
    newer["constant_data"]["omega__record"] = record.where(record["omega__item"] != "format", 99)
    with pytest.raises(ValueError, match="newer pymc_graphs"):
        pg.edge_summary(newer)
