"""pymc_graphs.sample: thinning, conjugate steps, checks and interruption."""

import exact
import exact_gwishart as reference
import numpy as np
import pymc as pm
import pytest
from scipy.linalg import toeplitz
from scipy.special import betaln
from support import ROWS, values

import pymc_graphs as pg
from pymc_graphs.components.hyperparameters import is_conjugate
from pymc_graphs.stats.convergence import convergence_problems

pytestmark = pytest.mark.usefixtures("interpreted")


def run(draws, **kwargs):
    defaults = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pg.sample(draws, **(defaults | kwargs))


def spike_slab_model():
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision(
            "omega", 3, v0=0.1, pi=pm.Beta("pi", 2, 3), lam=pm.Gamma("lam", 6, 4)
        )
        pm.MvNormal("y", tau=omega, observed=ROWS)
    return model


@pytest.mark.slow
def test_conjugate_pi_and_lam_with_thinning():
    idata = run(6000, model=spike_slab_model(), max_memory=5e5)
    assert idata["posterior"].attrs["thinning"] > 5
    assert "diverging" not in idata["sample_stats"]
    rng = np.random.default_rng(5)
    pi, lam = rng.beta(2, 3, (600_000, 1)), rng.gamma(6, 1 / 4, (600_000, 1))
    prior, z, kept = exact.spike_slab_prior(len(pi), 3, 0.1, 1.0, pi, lam)
    expected = np.hstack([exact.matrix_features(prior), z, pi[kept], lam[kept]])
    draws = [
        exact.matrix_features(values(idata, "omega")),
        values(idata, "omega__inclusion", "sample_stats"),
    ]
    draws = np.dstack([*draws, values(idata, "pi"), values(idata, "lam")])
    exact.assert_matches(draws, exact.weighted_mean(expected, exact.normal_loglik(prior, ROWS)))


@pytest.mark.slow
def test_the_lasso_penalty_without_data_follows_its_hyperprior():
    with pm.Model():
        pg.CovarianceLasso("sigma", 3, lam=pm.Gamma("lam", 5, 2), scale=[1, 2, 3])
        lam = values(run(4000), "lam")
    exact.assert_matches(np.dstack([lam, lam**2]), ([2.5, 7.5], 0))


@pytest.mark.slow
def test_swept_gwishart_probabilities_against_enumeration():
    """This prior makes the exchange step reject often, so the estimate's correction matters."""
    D = np.linalg.inv(toeplitz([1, 0.45, 0, 0.45]))
    with pm.Model():
        pg.GWishart("omega", pg.BernoulliGraph("graph", 4, pm.Beta("pi", 6, 6)), 10, D)
        idata = run(8000, max_memory=1e6)
    edges, posterior = reference.enumerate_posterior(
        lambda edges: betaln(6 + edges.sum(1), 12 - edges.sum(1)), [(10, D, 0, 0 * D)]
    )
    swept = values(idata, "graph__inclusion", "sample_stats")
    exact.assert_matches(np.dstack([swept, values(idata, "pi")]), ([*(posterior @ edges), 0.5], 0))


def test_var_names_brings_the_hyperparameters_along():
    idata = run(
        50,
        model=spike_slab_model(),
        var_names=["omega"],
        chains=1,
        compute_convergence_checks=False,
    )
    assert pg.edge_summary(idata)["bayes_factor"].notna().all()
    np.testing.assert_allclose(pg.stein_estimate(idata.isel(chain=0)), pg.stein_estimate(idata))


def test_averages_cover_every_sweep():
    model = spike_slab_model()
    whole, thinned = run(200, tune=0, model=model), run(200, tune=0, model=model, max_memory=1.2e4)
    step = thinned["posterior"].attrs["thinning"]
    assert step == 10
    np.testing.assert_array_equal(
        values(thinned, "omega"), values(whole, "omega")[:, step - 1 :: step]
    )
    np.testing.assert_allclose(
        pg.edge_probabilities(thinned), pg.edge_probabilities(whole), atol=1e-6
    )
    expected = np.linalg.inv(values(whole, "omega").mean((0, 1)))
    np.testing.assert_allclose(pg.stein_estimate(thinned), expected)
    cut = thinned.isel(draw=slice(5))
    np.testing.assert_allclose(
        pg.stein_estimate(cut), np.linalg.inv(values(cut, "omega").mean((0, 1)))
    )
    with pytest.raises(ValueError, match="max_memory must be at least"):
        run(200, model=model, max_memory=100)


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
@pytest.mark.usefixtures("moving_at_once")
def test_cores_do_not_change_the_result(context):
    serial = run(40, model=spike_slab_model())
    parallel = run(40, model=spike_slab_model(), cores=2, mp_ctx=context)
    np.testing.assert_array_equal(values(serial, "omega"), values(parallel, "omega"))
    np.testing.assert_allclose(pg.stein_estimate(serial), pg.stein_estimate(parallel))


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_returns_what_was_drawn(cores):
    def interrupt(trace, draw):
        if len(trace) == 100 + 50:
            raise KeyboardInterrupt

    idata = run(
        400,
        model=spike_slab_model(),
        cores=cores,
        callback=interrupt,
        compute_convergence_checks=False,
    )
    assert idata["posterior"].sizes["draw"] <= 50
    assert np.isfinite(pg.edge_summary(idata)["probability"]).all()


@pytest.mark.parametrize(("after", "kept"), [(50, None), (150, (1, 50)), (520, (1, 400))])
def test_one_interrupt_ends_every_chain(after, kept):
    calls = []

    def interrupt(trace, draw):
        calls.append(draw.chain)
        if len(calls) == after:
            raise KeyboardInterrupt

    options = {"chains": 4, "callback": interrupt, "compute_convergence_checks": False}
    if kept is None:
        with pytest.raises(KeyboardInterrupt, match="during tuning"):
            run(400, model=spike_slab_model(), **options)
    else:
        assert values(run(400, model=spike_slab_model(), **options), "pi").shape == kept
    assert len(calls) == after


def test_an_interrupt_ends_all_jobs():
    def interrupt(trace, draw):
        if draw.chain == 1 and len(trace) == 8:
            raise KeyboardInterrupt

    rows = np.random.default_rng(0).normal(size=(60, 3))
    with pytest.raises(KeyboardInterrupt):
        pg.rolling_graphs(rows, 30, 30, draws=10, tune=10, callback=interrupt, progressbar=False)


def test_other_steps_and_their_options_still_work():
    with pm.Model():
        mu = pm.Normal("mu")
        pm.MvNormal("y", mu, tau=pg.GWishart("omega", pg.BernoulliGraph("graph", 3)), observed=ROWS)
        idata = run(
            20,
            tune=40,
            target_accept=0.9,
            gwishart_gibbs={"sweeps": 2},
            discard_tuned_samples=False,
            compute_convergence_checks=False,
        )
    assert "diverging" in idata["sample_stats"]
    assert all(v.dtype != object for v in idata["warmup_sample_stats"].data_vars.values())


@pytest.mark.parametrize(
    "use",
    [
        lambda pi: pg.SpikeSlabPrecision("omega", 3, pi=pi / 2),
        lambda pi: pg.SpikeSlabPrecision("omega", 3, pi=pi, v1=1 + pi),
        lambda pi: pg.GraphicalLasso("omega", 3, lam=pi),
        lambda pi: (pg.BernoulliGraph("graph", 3, pi), pm.Binomial("k", 5, pi, observed=1)),
    ],
)
def test_a_beta_with_another_job_is_not_conjugate(use):
    with pm.Model() as model:
        use(pi := pm.Beta("pi", 1, 1))
    assert not is_conjugate(model, pi)


def test_checks_are_silent_on_exact_zeros_and_name_disputed_edges():
    with pm.Model():
        pi = np.array([[0, 0, 0.5], [0, 0, 0.5], [0.5, 0.5, 0]])
        pm.MvNormal("y", tau=pg.GWishart("omega", pg.BernoulliGraph("graph", 3, pi)), observed=ROWS)
        idata = run(200)  # any warning here is an error
    values(idata, "graph__inclusion", "sample_stats")[:, :, 2] = [[0], [1]]
    (problem,) = convergence_problems(idata, ["graph", "omega"])
    assert "disagree about 1 of" in problem
    assert "1 to 2 (0.00 against 1.00)" in problem
    row = pg.edge_summary(idata).set_index(["source", "target"]).loc[1, 2]
    assert row["r_hat"] > 2
    assert row["mcse"] == pytest.approx(0.5)
