"""The Gaussian copula: exact answers, invariance, and the tables that break other packages."""

import inspect

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import labelled_model, learn, reference_data, sample, values

import pymc_graphs as pg
from pymc_graphs.kernels.latent import scores as copula
from pymc_graphs.kernels.latent.scores import Scores, draw_rescaling
from pymc_graphs.kernels.numerics.variates import truncated_normal

pytestmark = pytest.mark.usefixtures("interpreted")
# A continuous, a binary and an ordinal column with a missing cell.
SMALL = np.array([[0.1, 0, 1], [0.5, 0, np.nan], [2.0, 1, 2], [7.0, 1, 2]])


def fit(table, prior="gwishart", draws=100, **kwargs):
    p = np.shape(table)[1]
    with pm.Model():
        if prior == "gwishart":
            omega = pg.GWishart("omega", pg.BernoulliGraph("graph", p, kwargs.pop("pi", None)))
        else:
            omega = pg.SpikeSlabPrecision("omega", p, **kwargs)
        pg.GaussianCopula("y", tau=omega, observed=table)
        return sample(draws)


@pytest.mark.slow
def test_gwishart_against_rejection_sampling():
    prior, rng, kept = exact.three_node_gwishart(40_000), np.random.default_rng(1), []
    roots = np.linalg.cholesky(np.linalg.inv(prior))
    for _ in range(10):
        z = rng.normal(size=(len(prior), 4, 3)) @ roots.swapaxes(1, 2)
        # Rows are exchangeable, so sorting them meets the first column's order for free.
        z = np.take_along_axis(z, np.argsort(z[..., :1], axis=1), axis=1)
        agree = (z[:, :2, 1].max(1) < z[:, 2:, 1].min(1)) & (z[:, 0, 2] < z[:, 2:, 2].min(1))
        kept.append(agree)
    prior, share = prior[np.any(kept, 0)], np.mean(kept, 0)[np.any(kept, 0)]

    def features(matrices):
        return np.concatenate([exact.matrix_features(matrices), matrices[..., 0, 1:] != 0], -1)

    draws = features(values(fit(SMALL, draws=12_000), "omega"))
    exact.assert_matches(draws, exact.weighted_mean(features(prior), np.log(share)))


def anchored_proposals(count):
    """Return scores that are uniform on each column's sphere, given the order of SMALL."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=(count, 4, 3))
    z *= 2 / np.linalg.norm(z, axis=1, keepdims=True)
    for j, column in enumerate(SMALL.T):
        seen = np.flatnonzero(~np.isnan(column))
        ranks = np.argsort(np.argsort(column[seen] + 0.01 * rng.random((len(z), len(seen))), 1), 1)
        z[:, seen, j] = np.take_along_axis(np.sort(z[:, seen, j], axis=1), ranks, axis=1)
    return z


@pytest.mark.slow
def test_anchored_scores_against_importance_sampling():
    prior = exact.spike_slab_prior(1_500_000, 3, 0.1, 1, 0.5)[0]
    z = anchored_proposals(len(prior))
    weights = 2 * np.linalg.slogdet(prior)[1] - ((z @ prior) * z).sum((1, 2)) / 2
    draws = exact.matrix_features(values(fit(SMALL, "spike_slab", 8000, v0=0.1), "omega"))
    exact.assert_matches(draws, exact.weighted_mean(exact.matrix_features(prior), weights))


def test_anchored_scores_given_the_matrix():
    """Four ranks say little about the matrix, so look at the scores themselves."""
    omega = np.array([[2.0, -1.0, 0.5], [-1.0, 2.0, -0.8], [0.5, -0.8, 1.5]])
    rng, z = np.random.default_rng(0), anchored_proposals(400_000)
    scores, draws = Scores(rng, SMALL, anchored=True), []
    for _ in range(30_000):
        scores.sweep(rng, omega)
        draws.append(scores.values.T.copy())

    def features(z):
        return np.hstack([z.reshape(-1, 12), (z.swapaxes(1, 2) @ z)[:, *np.triu_indices(3, 1)]])

    reference = exact.weighted_mean(features(z), -((z @ omega) * z).sum((1, 2)) / 2)
    exact.assert_matches(features(np.array(draws))[None], reference)


def many_levels_z(anchored):
    """A sweep given the ranks of true scores must give true scores again."""
    rng, n = np.random.default_rng(0), 25
    omega = np.eye(2) if anchored else np.array([[2.0, -1.4], [-1.4, 1.5]])
    z = rng.multivariate_normal([0, 0], np.linalg.inv(omega), (3000, n))
    z = z / np.sqrt(np.mean(z**2, axis=1, keepdims=True)) if anchored else z
    moved = np.empty(z.shape)
    for own, out in zip(z, moved, strict=True):
        scores = Scores(rng, own, anchored)
        scores.values[:] = own.T
        for _ in range(10):
            scores.sweep(rng, omega)
        out[:] = scores.values.T

    def described(z):
        return np.hstack([np.abs(z).mean(1), (z**4).mean(1), z.prod(2).mean(1, keepdims=True)])

    return exact.z_scores((described(moved) - described(z))[None], (0, 0)).max()


@pytest.mark.parametrize("anchored", [False, True])
def test_scores_with_many_levels_keep_their_law(anchored):
    assert many_levels_z(anchored) < exact.LIMIT


@pytest.mark.exhaustive
def test_a_stretch_that_counts_one_gap_too_many_is_caught(monkeypatch):
    source, spoilt = inspect.getsource(copula), {"__name__": copula.__name__}
    exec(source.replace("change + gaps * step", "change + (gaps + 1) * step"), spoilt)
    monkeypatch.setattr(copula, "_sweep", spoilt["_sweep"])
    assert many_levels_z(False) > 1.5 * exact.LIMIT


@pytest.mark.slow
def test_continuous_columns_that_the_copula_misfits_converge():
    """Moved one by one, these scores leave the edges an error of 0.06."""
    cells = np.log(pg.datasets.load_sachs()[:853])
    idata = learn(cells, likelihood="copula", draws=500, tune=200, mcse=0.5)
    assert idata["posterior"].attrs["edge_mcse"] < 0.03


def test_rescaling_keeps_a_gwishart_with_a_full_rate():
    rate, rng = np.array([[1.0, 0.7], [0.7, 2.0]]), np.random.default_rng(0)
    law = stats.wishart(5, np.linalg.inv(rate))
    draws = law.rvs(20_000, random_state=1)
    for omega in draws:
        for _ in range(3):
            omega *= np.outer(*2 * [draw_rescaling(rng, omega, 4.0, rate)])
    exact.assert_matches(draws.reshape(1, -1, 4), (law.mean().ravel(), 0))


@pytest.mark.parametrize(
    "bounds",
    [
        (-np.inf, np.inf),
        (-0.5, 1),
        (-0.2, 4),
        (0.3, 1.2),
        (10, np.inf),
        (-np.inf, -10),
        (10, 10.01),
        (-41, -40),
    ],
)
def test_truncated_normal(bounds):
    rng = np.random.default_rng(0)
    draws = [truncated_normal(rng, *map(float, bounds)) for _ in range(4000)]
    exact.assert_same_law(draws, stats.truncnorm(*bounds).cdf)


@pytest.mark.parametrize("anchored", [False, True])
def test_scores_keep_their_order_far_out_in_the_tail(anchored):
    rng = np.random.default_rng(0)
    table = np.column_stack([np.arange(60) // 7, -np.arange(60.0)])
    scores = Scores(rng, table, anchored)
    for _ in range(20):
        scores.sweep(rng, np.linalg.inv([[1, 0.999], [0.999, 1]]))
    for z, column in zip(scores.values, table.T, strict=True):
        assert np.all(np.diff(column[np.argsort(z)]) >= 0)


@pytest.fixture(scope="module")
def latent():
    return pg.simulate.normal_data(pg.simulate.precision_matrix("ar1", 6), 1000, random_seed=0)


def test_monotone_maps_and_codings_give_the_same_draws(latent):
    codes = np.digitize(latent[:80, 1], [-1, 0, 1])
    plain = np.column_stack([latent[:80, 0], codes, latent[:80, 2] > 0, latent[:80, 3] > 0])
    levels = np.array(["never", "rarely", "unused", "often", "always"])
    dressed = pd.DataFrame(
        {
            "skewed": np.exp(3 * plain[:, 0]),
            "ordered": pd.Categorical(levels[[0, 1, 3, 4]][codes], levels, ordered=True),
            "boolean": pd.array(plain[:, 2] > 0, dtype="boolean"),
            "text": np.where(plain[:, 3], "yes", "no"),
        }
    )
    with pytest.warns(pg.DataWarning, match="'yes'"):
        found = values(fit(dressed), "omega")
    np.testing.assert_array_equal(values(fit(plain), "omega"), found)


@pytest.mark.parametrize("prior", ["gwishart", "spike_slab"])
def test_awkward_columns_give_the_graph_and_a_steady_scale(latent, prior):
    table = latent.copy()
    table[:, 0] = table[:, 0] > 1.64  # 95% zeros
    table[:, 1] = np.array([1, 2, 5, 9])[np.digitize(table[:, 1], [-1, 0, 1])]
    table[:, 3] = np.round(table[:, 3]).clip(-2, 2)
    table[latent[:, 3].argmax(), 3] = 99  # seen once
    table[np.random.default_rng(0).random(1000) < 0.6, 5] = np.nan
    idata = fit(table, prior, 400, pi=0.1)
    assert sorted(pg.select_graph(idata).edges) == [(j, j + 1) for j in range(5)]
    variances = np.linalg.inv(values(idata, "omega")).diagonal(axis1=2, axis2=3)
    if prior == "spike_slab":
        np.testing.assert_allclose(variances.mean((0, 1)), 1, atol=0.05)
    else:
        halves = np.log(variances).reshape(4, 200, 6).mean(1)
        assert np.ptp(halves, axis=0).max() < 0.5


def test_labels_and_predictive_draws(latent):
    frame = pd.DataFrame(np.round(latent[:200, :3]), columns=list("abc"))
    with labelled_model("cab"):
        pg.GaussianCopula("y", pg.GraphicalLasso("omega", dims=("node", "node_")), frame)
        idata = sample(20)
        drawn = values(
            pm.sample_posterior_predictive(idata, progressbar=False), "y", "posterior_predictive"
        )
    np.testing.assert_array_equal(values(idata, "y", "observed_data"), frame[list("cab")])
    assert set(np.unique(drawn[..., 1])) <= set(frame["a"])
    found = np.corrcoef(drawn.reshape(-1, 3).T)
    np.testing.assert_allclose(found, frame[list("cab")].corr(), atol=0.1)


def test_observe_replaces_the_table(latent):
    with pm.Model() as model:
        pg.GaussianCopula("y", pg.GraphicalLasso("omega", 3), latent[:50, :3])
    swapped = sample(5, model=pm.observe(model, {"y": latent[:50, 3:]}))
    with pm.Model():
        pg.GaussianCopula("y", pg.GraphicalLasso("omega", 3), latent[:50, 3:])
        np.testing.assert_allclose(values(swapped, "omega"), values(sample(5), "omega"))


def test_refusals():
    table = pd.DataFrame({"size": [1, 2, 3, 4], "colour": pd.Categorical(list("rgbr"))})
    with pm.Model():
        omega = pg.GraphicalLasso("omega", 2)
        with pytest.raises(ValueError, match=r"unordered categories .*: 'colour'"):
            pg.GaussianCopula("y", omega, table)
        with pytest.raises(ValueError, match="must be a prior from pymc_graphs"):
            pg.GaussianCopula("y", np.eye(3), SMALL)
        pg.GaussianCopula("y", omega, SMALL[:, :2])
        with pytest.raises(ValueError, match="Only the Gibbs steps"):
            sample(step=pm.Metropolis())
        pm.MvNormal("x", tau=omega, observed=np.ones(2))
        with pytest.raises(ValueError, match="must be the only likelihood"):
            sample()
    with pm.Model(), pytest.raises(ValueError, match="uses only ranks"):
        pg.GaussianCopula("y", 2 * pg.GraphicalLasso("omega", 3), SMALL)
        sample()


@pytest.mark.slow
def test_personality_items():
    items = pd.read_csv(reference_data("bfi.csv"), index_col=0).iloc[:, :25]
    table = pg.edge_summary(fit(items, "spike_slab", 50))
    # Items come in five scales of five, so a sixth of all pairs lie within a scale.
    assert (table["source"] // 5 == table["target"] // 5).head(20).mean() > 0.7


@pytest.mark.slow
def test_verbal_autopsies():
    table = pd.read_csv(reference_data("phmrc_adult_subset.csv")).iloc[:, 2:]
    constant = table.columns[table.nunique() < 2]
    with pytest.raises(ValueError, match=f"are constant: '{constant[0]}'"):
        fit(table)
    graph = pg.select_graph(fit(table.drop(columns=constant), "spike_slab", 50))
    assert 100 < len(graph.edges) < 2000


def test_ranks_see_no_constant_in_the_mean(latent):
    def draws(shift):
        with pm.Model():
            pg.GaussianCopula(
                "y", pg.GraphicalLasso("omega", latent.shape[1]), latent, mu=shift + x
            )
            return values(sample(5, tune=5), "omega")

    x = 0.3 * np.random.default_rng(0).normal(size=(len(latent), 1))
    np.testing.assert_allclose(draws(2.0), draws(0.0), rtol=1e-6)
    with pytest.raises(ValueError, match="varies more than its scores"):
        draws(10 * x)


def test_the_slope_of_a_covariate_that_is_not_centred():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1))
    table = np.exp(x * [0.69, 0.0] + rng.normal(size=(400, 2)) * [(1 - 0.69**2) ** 0.5, 1.0])
    with pm.Model():
        slopes = pg.SpikeSlabCoefficients("beta", 0.01, 1.0, 1.0, shape=(1, 2))
        pg.GaussianCopula("y", pg.GraphicalLasso("omega", 2), table, mu=(x + 2) @ slopes)
        idata = pg.sample(200, tune=100, cores=1, random_seed=0, progressbar=False)
    np.testing.assert_allclose(values(idata, "beta").mean(axis=(0, 1, 2)), [0.69, 0], atol=0.1)
    assert "probability" not in pg.edge_summary(idata, "beta")


def test_the_table_may_be_data_that_change(latent):
    def draws():
        return values(sample(5, tune=5), "omega")

    table, p = np.asarray(latent), latent.shape[1]
    with pm.Model():
        pg.GaussianCopula("y", pg.GraphicalLasso("omega", p), table[:, ::-1])
        expected = draws()
    with pm.Model():
        pg.GaussianCopula("y", pg.GraphicalLasso("omega", p), pm.Data("table", table))
        assert not np.array_equal(draws(), expected)
        pm.set_data({"table": table[:, ::-1]})
        np.testing.assert_array_equal(draws(), expected)
