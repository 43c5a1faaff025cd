"""The spike-and-slab distribution: density, draws, transform and bad input."""

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import COVARIANCE, ROWS, labelled_model, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.distributions.matrix import PositiveDefinite
from pymc_graphs.kernels.columns import chain as forward
from pymc_graphs.kernels.numerics.linalg import pack, unpack

pytestmark = pytest.mark.usefixtures("interpreted")
PI = np.array([[9, 0.0, 0.3], [0.0, 9, 1.0], [0.3, 1.0, 9]])
DIMS = ("node", "node_")


def logp(value, **kwargs):
    return evaluate(pm.logp(pg.SpikeSlabPrecision.dist(len(value), **kwargs), value))


def test_logp():
    scale, pairs = np.array([0.5, 1.0, 3.0]), np.triu_indices(3, 1)
    scaled = COVARIANCE * np.outer(scale, scale)
    spike, slab = stats.norm.pdf(scaled[pairs], 0, 0.1), stats.norm.pdf(scaled[pairs], 0, 2)
    expected = (
        np.log((1 - PI[pairs]) * spike + PI[pairs] * slab).sum()
        + stats.expon.logpdf(scaled.diagonal(), scale=2 / 3).sum()
        + np.log(np.outer(scale, scale)[np.triu_indices(3)]).sum()
    )
    assert logp(COVARIANCE, v0=0.1, v1=2, pi=PI, lam=3, scale=scale) == pytest.approx(expected)


@pytest.mark.parametrize("value", [[[1, 2], [2, 1]], [[1, 0.1], [0.2, 1]], [[-1, 0], [0, -1]]])
def test_logp_outside_the_support(value):
    assert logp(np.array(value, float)) == -np.inf


@given(st.permutations(range(3)))
def test_logp_is_permutation_invariant(order):
    index, scale = np.ix_(order, order), np.array([0.5, 1.0, 3.0])
    moved = logp(COVARIANCE[index], pi=PI[index], scale=scale[order])
    assert moved == pytest.approx(logp(COVARIANCE, pi=PI, scale=scale))


def test_gradient_is_finite_with_forced_and_forbidden_edges():
    with pm.Model() as model:
        pi = pm.Beta("pi", 1, 1)
        pg.SpikeSlabPrecision("omega", 3, pi=pt.where(PI == 0.3, pi, PI), initval=9 * COVARIANCE)
    assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()


def test_transform_matches_the_kernel_and_its_jacobian():
    transform, vector = PositiveDefinite(3), pt.vector(shape=(6,))
    units = np.array([0.5, 1.0, 3.0])
    packed = pack(np.linalg.cholesky(COVARIANCE * np.outer(units, units)), units)
    np.testing.assert_allclose(evaluate(transform.forward(pt.as_tensor(COVARIANCE))), packed)
    np.testing.assert_allclose(unpack(packed, units), COVARIANCE * np.outer(units, units))
    matrix = transform.backward(vector)
    jacobian = pytensor.gradient.jacobian(matrix[np.tril_indices(3)], vector)
    outputs = pytensor.function([vector], [matrix, jacobian, transform.log_jac_det(vector)])(packed)
    np.testing.assert_allclose(outputs[0], COVARIANCE)
    assert outputs[2] == pytest.approx(np.linalg.slogdet(outputs[1])[1])


@pytest.mark.slow
@pytest.mark.parametrize("by_chain", [False, True])
def test_prior_draws(by_chain, monkeypatch):
    if by_chain:
        monkeypatch.setattr(forward, "_LARGEST_REJECTION", 0)
    scale = np.array([0.5, 1.0, 2.0, 1.0])
    prior = pg.SpikeSlabPrecision.dist(4, 0.1, 2.0, 0.4, 1.5, scale, size=500 if by_chain else 4000)
    draws = pm.draw(prior, random_seed=0) * np.outer(scale, scale)
    reference = exact.matrix_features(exact.spike_slab_prior(300_000, 4, 0.1, 2.0, 0.4, 1.5)[0])
    exact.assert_matches(exact.matrix_features(draws)[None], exact.weighted_mean(reference))


def test_forward_sampling_owns_up_to_the_tilt():
    with pm.Model():
        pg.SpikeSlabPrecision("omega", 3, pi=pm.Beta("pi", 1, 1))
        with pytest.warns(UserWarning, match="pi would be drawn from the hyperprior alone"):
            pm.sample_prior_predictive(2)


def test_size_and_labels():
    assert pg.SpikeSlabPrecision.dist(shape=(4, 4)).type.shape == (4, 4)
    pi = pd.DataFrame(PI, index=list("cab"), columns=list("cab"))
    with labelled_model("abc") as model:
        pg.SpikeSlabPrecision("omega", dims=DIMS, pi=pi, scale=pd.Series({"b": 2, "a": 1, "c": 3}))
        assert pg.SpikeSlabPrecision("new", 2, dims=("x", "y")).type.shape == (2, 2)
    table = pd.DataFrame(model["omega__record"].data, columns=model.coords["omega__item"])
    np.testing.assert_array_equal(table["scale"], [1, 2, 3])
    np.testing.assert_array_equal(table.filter(like="pi:").iloc[0], [9, 1, 0])


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"p": None}, "p is missing"),
        ({"p": 1}, "p must be an integer of at least 2"),
        ({"p": 2.5}, "p must be an integer"),
        ({"p": 4, "dims": DIMS}, "p is 4, but dims"),
        ({"dims": ("node", "node")}, "two different names"),
        ({"shape": (2, 3, 4)}, "p is 3, but dims or shape"),
        ({"v0": 1.0}, "v0 must be smaller than v1"),
        ({"v0": -0.1}, "v0 must be positive"),
        ({"v1": np.nan}, "v1 holds infinite or NaN"),
        ({"pi": 1.2}, r"pi must lie in \[0, 1\]"),
        ({"pi": np.tri(3) / 2}, "pi must be symmetric"),
        ({"pi": np.ones((2, 2))}, "pi must be a scalar or a 3 x 3 matrix"),
        ({"pi": np.ones(3)}, "pi must be a scalar or a 3 x 3 matrix"),
        ({"lam": -1}, "lam must be positive"),
        ({"lam": [1, 1, 1]}, "lam must be a scalar"),
        ({"scale": [1, 0, 1]}, "scale must be positive"),
        ({"scale": [1, 1]}, "scale must be a scalar or a vector of length 3"),
        ({"scale": pd.Series(1.0, list("abx")), "dims": DIMS}, r"lacks \['c'\] and adds \['x'\]"),
        ({"initval": np.ones((3, 3)) - np.eye(3)}, "initval must be positive definite"),
        ({"initval": np.tri(3)}, "initval must be symmetric"),
        ({"initval": np.eye(2)}, "initval must be a 3 x 3"),
    ],
)
def test_bad_arguments(kwargs, message):
    with labelled_model("abc"), pytest.raises(ValueError, match=message):
        pg.SpikeSlabPrecision("omega", **({"p": 3} | kwargs))


def test_a_random_parameter_must_be_symmetric():
    with pm.Model(), pytest.raises(ValueError, match="pi must be symmetric"):
        pg.SpikeSlabPrecision("omega", 3, pi=pm.Beta("pi", 1, 1, shape=(3, 3)))


def test_bad_data_starts_and_step_arguments():
    with pm.Model():
        rows = pm.Data("rows", ROWS)
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 3), observed=rows)
        with pytest.raises(ValueError, match="initval must be a symmetric positive definite"):
            sample(initvals=[{"omega": np.eye(3)}, {"omega": -np.eye(3)}])
        with pytest.raises(ValueError, match="method must be one of"):
            pg.PrecisionGibbs(method="fast")
        with pytest.raises(ValueError, match="sweeps must be an integer"):
            pg.PrecisionGibbs(sweeps=0)
        with pytest.raises(ValueError, match=r"cannot sample \['x'\]"):
            pg.PrecisionGibbs([pm.Normal("x")])
        for bad, message in [(ROWS + np.inf, "data of 'y' holds infinite"), (ROWS.T, "8 columns")]:
            pm.set_data({"rows": bad})
            with pytest.raises(ValueError, match=message):
                pg.PrecisionGibbs()


@pytest.mark.parametrize("size", [0.01, 100.0])
@pytest.mark.parametrize("random_mean", [False, True])
def test_warning_when_the_prior_swamps_the_data(size, random_mean):
    rows = size * np.random.default_rng(0).normal(size=(250, 3))

    def build(**kwargs):
        with pm.Model():
            mu = pm.Normal("mu", shape=3) if random_mean else 0
            pm.MvNormal("y", mu, tau=pg.SpikeSlabPrecision("omega", 3, **kwargs), observed=rows)
            pg.PrecisionGibbs()

    with pytest.warns(UserWarning, match="Pass scale="):
        build()
    build(scale=rows.std(axis=0))  # any warning here is an error


def test_scatter_matrix_is_the_likelihood_of_the_rows():
    for rows in (ROWS, ROWS[:2]):
        found = evaluate(pm.logp(pg.ScatterMatrix.dist(len(rows), cov=COVARIANCE), rows.T @ rows))
        assert found == pytest.approx(stats.multivariate_normal(cov=COVARIANCE).logpdf(rows).sum())


@pytest.mark.parametrize("n", [2, 7.5])
def test_scatter_matrix_draws(n):
    draws = pm.draw(pg.ScatterMatrix.dist(n, cov=COVARIANCE, size=4000), random_seed=0)
    exact.assert_same_law(draws.sum((1, 2)) / COVARIANCE.sum(), stats.chi2(n).cdf)
    assert np.linalg.matrix_rank(draws[0]) == min(n, 3)


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"observed": np.tri(3)}, "symmetric"),
        ({"observed": np.ones((3, 3)) - np.eye(3)}, "semidefinite"),
        ({"observed": np.eye(2)}, "3 x 3"),
        ({"observed": None}, "is missing"),
        ({"n": -1}, "cannot be negative"),
        ({"cov": np.eye(3)}, "exactly one"),
    ],
)
def test_bad_scatter_matrix(kwargs, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pg.ScatterMatrix("S", **({"n": 5, "tau": np.eye(3), "observed": np.eye(3)} | kwargs))


def test_a_labelled_scatter_matrix_follows_the_nodes():
    frame = pd.DataFrame(ROWS, columns=list("abc"))[list("cab")]
    with labelled_model("abc"):
        omega = pg.SpikeSlabPrecision("omega", dims=DIMS)
        pg.ScatterMatrix("S", 8, tau=omega, observed=frame.T @ frame)
        idata = sample(2, tune=0)
    np.testing.assert_allclose(values(idata, "S", "observed_data"), ROWS.T @ ROWS)
