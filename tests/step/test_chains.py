"""How the steps behave inside pm.sample: seeds, starts, statistics and changing data."""

import numpy as np
import pymc as pm
import pytest
from support import ROWS, sample, values

import pymc_graphs as pg

PRIORS = {
    "spike_slab": lambda: pg.SpikeSlabPrecision("omega", 3),
    "gwishart": lambda: pg.GWishart("omega", pg.BernoulliGraph("graph", 3)),
}


def simple_model(rows=ROWS, **kwargs):
    with pm.Model() as model:
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 3, **kwargs), observed=rows)
    return model


@pytest.mark.sampled(slow=2)
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_one_seed_gives_the_same_draws_on_any_number_of_cores(prior, context):
    with pm.Model():
        pm.MvNormal("y", tau=PRIORS[prior](), observed=ROWS)
        serial, parallel = sample(20), sample(20, cores=2, mp_ctx=context)
    np.testing.assert_array_equal(values(serial, "omega"), values(parallel, "omega"))
    for name in serial["sample_stats"].data_vars:
        np.testing.assert_array_equal(
            *(values(i, name, "sample_stats") for i in (serial, parallel))
        )


def test_chains_start_apart_unless_given_a_start():
    # A block sweep moves little when two columns are nearly equal, so a draw shows the start.
    rows = np.random.default_rng(0).normal(size=(2000, 3)) @ [[1, 1, 0], [0, 0.05, 0], [0, 0, 1]]
    spreads = []
    for start in (None, np.linalg.inv(np.cov(rows.T))):
        with simple_model(rows, v1=100.0, initval=start):
            idata = sample(8, tune=0, chains=8, precision_gibbs={"method": "block"})
        spreads.append(np.log(values(idata, "omega")[:, 0, 0, 0]).std())
    assert spreads[0] > 5 * spreads[1]


def test_sampler_statistics_count_edges_and_flips():
    idata = sample(2000, model=simple_model())
    edges, flips = (values(idata, f"omega_{k}", "sample_stats") for k in ("n_edges", "n_flips"))
    assert edges.mean() == pytest.approx(pg.edge_probabilities(idata).sum().item() / 2, abs=0.03)
    assert np.all((np.diff(edges) - flips[:, 1:]) % 2 == 0)
    assert np.all(np.abs(np.diff(edges)) <= flips[:, 1:])


def test_a_reused_step_sees_new_data():
    with pm.Model():
        rows, pi = pm.Data("rows", ROWS), pm.Data("pi", 0.5)
        omega = pg.SpikeSlabPrecision("omega", 3, pi=pi)
        pm.MvNormal("y", tau=omega, observed=rows)
        step = pg.PrecisionGibbs([omega])
        sample(step=step)
        pm.set_data({"rows": 2 * ROWS[:5], "pi": 0.1})
        reused = sample(step=step)
    fresh = sample(model=simple_model(2 * ROWS[:5], pi=0.1))
    np.testing.assert_allclose(values(reused, "omega"), values(fresh, "omega"))
    np.testing.assert_allclose(pg.edge_probabilities(reused), pg.edge_probabilities(fresh))


def test_a_model_rewritten_by_do_is_read_afresh():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=3)
        pm.MvNormal("y", mu, tau=pg.SpikeSlabPrecision("omega", 3), observed=ROWS + 1)
    found = sample(model=pm.do(model, {"mu": np.ones(3)}))
    expected = sample(model=simple_model())
    np.testing.assert_allclose(pg.edge_probabilities(found), pg.edge_probabilities(expected))


def test_the_point_is_never_written_into():
    with simple_model() as model:
        step, point = pg.PrecisionGibbs(), model.initial_point()
    for value in point.values():
        value.setflags(write=False)
    after, _ = step.step(point)
    assert not np.array_equal(after["omega_cholesky__"], point["omega_cholesky__"])


def test_the_transform_does_not_change_the_draws():
    plain = sample(model=simple_model(default_transform=None))
    packed = sample(model=simple_model())
    np.testing.assert_allclose(values(plain, "omega"), values(packed, "omega"), atol=1e-8)


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_scale_equivariance(size):
    scale = np.array([size, 1.0, 3.0])
    scaled = values(sample(model=simple_model(ROWS * scale, scale=scale)), "omega")
    plain = values(sample(model=simple_model()), "omega")
    np.testing.assert_allclose(scaled * np.outer(scale, scale), plain, atol=1e-7)
