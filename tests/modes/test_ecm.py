"""The posterior mode: its defining equations, published values, paths and cross-validation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import chain_precision, sample, values

import pymc_graphs as pg
from pymc_graphs.kernels.latent.scores import log_rank_likelihood
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix

TRUTH = precision_matrix("ar2", 8)
ROWS = normal_data(TRUTH, 300, random_seed=0)
GROUPS = list("aaabbbbc")


def with_gaps(rows, share, seed=0):
    hidden = np.random.default_rng(seed).random(rows.shape) < share
    hidden[:, 0], hidden[:3] = False, False
    return np.where(hidden, np.nan, rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ECM did not converge")
@given(st.integers(2, 60), st.integers(10, 60), st.floats(0.01, 0.5), st.booleans(), st.booleans())
def test_the_log_posterior_never_falls(p, n, v0, missing, grouped):
    rng = np.random.default_rng(p * n)
    rows = with_gaps(rng.normal(size=(n, p)) + rng.normal(size=(n, 1)), 0.15 * missing)
    mode = pg.ecm(rows, v0, b=2, groups=np.arange(p) % 3 if grouped else None, max_iter=25)
    assert np.diff(mode.objective).min() > -1e-9 * abs(mode.objective[-1])
    np.testing.assert_array_equal(mode.precision, mode.precision.T)
    assert np.linalg.eigvalsh(mode.precision)[0] > 0


@pytest.mark.parametrize(("share", "groups"), [(0, None), (0.2, None), (0, GROUPS)])
def test_the_gradient_vanishes(share, groups):
    rows, pairs = with_gaps(ROWS[:60], share), np.triu_indices(8, 1)
    mode = pg.ecm(rows, 0.05, 5.0, 2.0, 2.0, 3.0, False, groups=groups, a_tau=2.0, tol=1e-10)
    codes = pd.factorize(pd.Series(GROUPS))[0]

    def log_posterior(omega, pi, tau):
        covariance, total = np.linalg.inv(omega), 0.0
        for row, seen in zip(rows, ~np.isnan(rows), strict=True):
            block = covariance[np.ix_(seen, seen)]
            total -= (
                np.linalg.slogdet(block)[1] + row[seen] @ np.linalg.solve(block, row[seen])
            ) / 2
        root = np.sqrt(tau[np.ix_(codes, codes)][pairs])
        spike, slab = (stats.norm.pdf(omega[pairs], 0, v / root) for v in (0.05, 5.0))
        total += np.log((1 - pi) * spike + pi * slab).sum() - omega.trace()
        return (
            total
            + stats.beta.logpdf(pi, 2, 3)
            + stats.gamma.logpdf(np.triu(tau)[:2, :], 2)[[0, 0, 0, 1, 1], [0, 1, 2, 1, 2]].sum()
        )

    omega, tau = (
        mode.precision.to_numpy(),
        np.ones((3, 3)) if groups is None else mode.tau.to_numpy(),
    )
    rng = np.random.default_rng(0)
    for _ in range(5):
        a, b = rng.normal(size=(8, 8)), rng.normal(size=(3, 3)) * (groups is not None)
        up, down = (
            log_posterior(omega + h * (a + a.T), mode.pi + h, tau + h * (b + b.T))
            for h in (1e-6, -1e-6)
        )
        assert abs(up - down) / 2e-6 < 1e-3


def test_log_sachs():
    cells = np.log(pg.datasets.load_sachs())
    with pytest.warns(pg.DataWarning):  # the cells come from nine conditions
        mode, scale = pg.ecm(cells, v0=0.06, likelihood="normal"), cells.std(ddof=0)
    assert len(pg.select_graph(mode).edges) == 25
    assert np.linalg.slogdet(mode.precision * np.outer(scale, scale))[1] == pytest.approx(
        5.8397, abs=1e-4
    )
    assert list(pg.edge_probabilities(mode)["node"]) == list(cells.columns)


@given(st.permutations(range(8)), st.sampled_from([1e-8, 1.0, 1e8]))
def test_permutation_and_scale_equivariance(order, size):
    scale = np.array([size, *np.ones(7)])
    rows = normal_data(TRUTH, 3000, random_seed=1)  # enough for one mode to dominate
    moved = pg.ecm(
        (rows * scale + size * np.eye(8)[0])[:, order], 0.03, tol=1e-9
    ).precision.to_numpy()
    expected = pg.ecm(rows, 0.03, tol=1e-9).precision.to_numpy()[np.ix_(order, order)]
    np.testing.assert_allclose(moved * np.outer(scale[order], scale[order]), expected, atol=1e-6)


def test_imputed_cells_are_conditional_means():
    frame = pd.DataFrame(with_gaps(ROWS, 0.1) + 5, columns=list("abcdefgh"))
    frame.iloc[0, 1] = np.nan
    before, mode = frame.copy(), pg.ecm(frame, 0.05)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(mode.imputed.where(frame.notna()), frame)
    mean = mode.imputed.mean()  # at a mode, the estimated mean is that of the filled rows
    omega, gaps = mode.precision.to_numpy(), (frame.iloc[0] - mean).fillna(0)
    assert mode.imputed.iloc[0, 1] == pytest.approx(mean["b"] - omega[1] @ gaps / omega[1, 1])


def test_edge_priors_force_and_forbid():
    pi = np.full((8, 8), 0.3)
    pi[0, 1] = pi[1, 0] = 0
    pi[0, 7] = pi[7, 0] = 1
    assert pg.ecm(ROWS, 0.05, pi=pi).edge_probabilities[0, [1, 7]].values.tolist() == [0, 1]


def test_more_columns_than_rows_gives_a_sparse_mode():
    truth = precision_matrix("ar1", 100)
    rows = normal_data(truth, 60, random_seed=0)
    assert len(pg.select_graph(pg.ecm(rows, 0.02)).edges) < 200
    assert graph_scores(pg.select_graph(pg.ecm_cv(rows, progressbar=False)), truth)["mcc"] > 0.85


def test_copula_is_seeded_and_uses_only_ranks():
    rows = normal_data(precision_matrix("ar1", 6), 600, random_seed=0)
    table = np.column_stack([rows[:, :2] > 0, np.round(rows[:, 2:4]), rows[:, 4:]])
    first, second = (
        pg.ecm(t, 0.06, likelihood="copula", random_seed=1) for t in (table, np.exp(table))
    )
    np.testing.assert_array_equal(first.precision, second.precision)
    np.testing.assert_allclose(np.linalg.inv(first.precision.values).diagonal(1), 0.7, atol=0.08)
    chosen = pg.ecm_cv(table, likelihood="copula", folds=3, progressbar=False)
    assert sorted(pg.select_graph(chosen).edges) == [(j, j + 1) for j in range(5)]


def test_rank_likelihood_of_an_orthant():
    omega, low = np.linalg.inv([[4, 1.2], [1.2, 1]]), np.array([[0.0, 0.0]])
    found = log_rank_likelihood(np.random.default_rng(0), omega, low, low + np.inf, 20_000)
    assert np.exp(found[0]) == pytest.approx(0.25 + np.arcsin(0.6) / (2 * np.pi), abs=0.002)


def test_cross_validation_scores_held_out_rows():
    rows = ROWS[:12, :3]
    mode = pg.ecm_cv(rows, [0.5], folds=12, standardize=False, pi=0.0, tol=1e-9, progressbar=False)
    scores = []
    for i in range(12):
        omega = pg.ecm(np.delete(rows, i, 0), 0.5, standardize=False, pi=0.0).precision
        scores.append(stats.multivariate_normal(cov=np.linalg.inv(omega)).logpdf(rows[i]))
    assert mode.path.summary["score"].item() == pytest.approx(np.mean(scores), abs=1e-5)


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_choice_path_and_plots(criterion):
    mode = pg.ecm_cv(ROWS, criterion=criterion, progressbar=False)
    summary = mode.path.summary
    assert mode.v0 == (summary["score"].idxmax() if criterion == "cv" else summary["bic"].idxmin())
    assert graph_scores(pg.select_graph(mode), TRUTH)["mcc"] > 0.8
    assert summary["n_edges"].iloc[0] > summary["n_edges"].iloc[-1]
    assert list(pg.edge_summary(mode)) == ["source", "target", "probability", "partial_correlation"]
    for plot in (
        pg.plot_path,
        pg.plot_validation,
        pg.plot_graph,
        pg.plot_inclusion,
        pg.plot_edge_intervals,
    ):
        ax = plot(mode)
        ax.figure.canvas.draw()
        assert ax.has_data()


@pytest.mark.usefixtures("interpreted")
def test_a_mode_starts_the_chains():
    # A block sweep moves little when two columns are nearly equal, so a draw shows the start.
    rows = np.random.default_rng(0).normal(size=(2000, 3)) @ [[1, 1, 0], [0, 0.05, 0], [0, 0, 1]]
    with pytest.warns(pg.DataWarning, match="copies of each other"):
        mode = pg.ecm(rows, 0.05, 1000.0, tol=1e-5, max_iter=20_000)
    with pm.Model():
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 3, v1=1000.0), observed=rows)
        idata = sample(
            2,
            tune=0,
            initvals={"omega": mode.precision.values},
            precision_gibbs={"method": "block"},
        )
    np.testing.assert_allclose(values(idata, "omega")[:, 0, 0, 0], mode.precision[0, 0], rtol=0.05)


def test_warnings():
    with pytest.warns(UserWarning, match="did not converge"):
        assert not pg.ecm(ROWS, 0.05, max_iter=1).converged
    with pytest.warns(pg.DataWarning, match="taken to have mean 0") as caught:
        mode = pg.ecm(ROWS + 3, 0.05, standardize=False)
    assert mode.data_warnings == (str(caught[0].message),)
    assert pg.ecm(ROWS, 0.05, standardize=False).data_warnings == ()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"v0": []}, "grid v0 is empty"),
        ({"v0": [0.1, 200]}, "smaller than v1"),
        ({"folds": 301}, "only 300 rows"),
        ({"groups": [1, 2]}, "a group for each of the 8"),
        ({"a": 0.5}, "a must be at least 1"),
        ({"pi": np.tri(8) / 2}, "pi must be symmetric"),
        ({"criterion": "aic"}, "criterion must be one of"),
    ],
)
def test_bad_arguments(kwargs, message):
    with pytest.raises(ValueError, match=message):
        pg.ecm_cv(ROWS, **kwargs)


def student_rows(seed, n=500, nu=4):
    shape = np.linalg.inv(chain_precision(8))
    return stats.multivariate_t(np.arange(8), shape, df=nu, seed=seed).rvs(n)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.0, 0.15])
def test_a_mode_of_student_t_rows_is_a_maximum_of_their_density(share):
    rows = with_gaps(student_rows(0, 150, 5) - np.arange(8), share)
    mode = pg.ecm(rows, 0.05, pi=1.0, standardize=False, tol=1e-10)
    assert np.diff(mode.objective).min() > -1e-9 * abs(mode.objective[-1])

    def log_likelihood(omega, nu):
        shape, total = np.linalg.inv(omega) * (nu - 2) / nu, 0.0
        for row, seen in zip(rows, ~np.isnan(rows), strict=True):
            total += stats.multivariate_t.logpdf(row[seen], shape=shape[np.ix_(seen, seen)], df=nu)
        return total

    omega, way = mode.precision.to_numpy(), np.random.default_rng(0).normal(size=(8, 8))
    assert mode.log_likelihood == pytest.approx(log_likelihood(omega, mode.nu))
    up, down = (
        log_likelihood(moved, mode.nu + h)
        - moved.trace() / 2
        - np.sum(np.triu(moved, 1) ** 2) / 2e4
        for h in (1e-6, -1e-6)
        for moved in [omega + h * (way + way.T)]
    )
    assert abs(up - down) / 2e-6 < 1e-3


@pytest.mark.slow
def test_heavy_tails_add_no_edges_by_default():
    found, as_normal = (
        [pg.ecm_cv(student_rows(seed), progressbar=False, **named) for seed in range(4)]
        for named in ({}, {"likelihood": "normal"})
    )
    counts, too_many = ([len(pg.select_graph(m).edges) for m in ms] for ms in (found, as_normal))
    assert 28 <= sum(counts) <= 30 < sum(too_many)
    assert np.mean([mode.nu for mode in found]) == pytest.approx(4, abs=0.6)
    assert as_normal[0].nu == np.inf
    inverse_covariance = np.mean([mode.precision for mode in found], axis=0)
    np.testing.assert_allclose(inverse_covariance, chain_precision(8) / 2, atol=0.08)


def test_a_gross_outlier_is_named_and_moves_no_edge():
    rows = student_rows(0, nu=np.inf)
    clean = pg.ecm(rows, 0.04)
    rows[7, 1] = 500.0
    with pytest.warns(pg.DataWarning, match="row 7"):
        mode = pg.ecm(rows, 0.04)
    assert pg.select_graph(mode).edges == pg.select_graph(clean).edges
    assert mode.nu < clean.nu == np.inf
