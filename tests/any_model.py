"""Larger models around one matrix, each written twice: in PyMC, and as a NumPy log likelihood.

A case takes the prior's covariance and precision as tensors, and the rows. Its reference takes a
generator, stacks of both matrices and the rows, draws the other variables from their priors, and
returns the log likelihood with those draws. Nothing in a reference comes from PyMC.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import stats

inv, cholesky = pt.linalg.inv, pt.linalg.cholesky


class Case(NamedTuple):
    model: object
    reference: object
    # Whether the rest is conjugate after all, so that every proposal must be accepted.
    conjugate: bool = False


def loglik(covariances, rows, mean=0.0):
    """Return each covariance's log likelihood of each row, up to a constant."""
    gaps = (rows - mean) * np.ones((len(covariances), 1, 1))
    distances = ((gaps @ np.linalg.inv(covariances)) * gaps).sum(axis=-1)
    return -0.5 * (distances + np.linalg.slogdet(covariances)[1][:, None])


def plain(transform=lambda sigma: sigma):
    return lambda rng, sigma, omega, y: (loglik(transform(sigma), y).sum(axis=1), {})


def outer(s):
    return s[..., :, None] * s[..., None, :]


def eye(y):
    return np.eye(y.shape[1])


def spreads(y):
    return pm.LogNormal("s", 0, 0.3, shape=y.shape[1])


def with_spreads(transform):
    def reference(rng, sigma, omega, y):
        s = rng.lognormal(0, 0.3, sigma.shape[:2])
        return loglik(transform(sigma, s), y).sum(axis=1), {"s": s}

    return reference


def row_scales(y):
    return np.exp(0.3 * np.sin(np.arange(y.size).reshape(y.shape)))


def across(n):
    return 0.8 * np.eye(n) + 0.2


def whitened(y):
    return np.linalg.solve(np.linalg.cholesky(across(len(y))), y)


def by_row(sigma, omega, y):
    D = pt.constant(row_scales(y)[:, :, None] * eye(y))
    pm.MvNormal("y", cov=D @ sigma @ D, observed=y * row_scales(y))


def matrix_normal(sigma, omega, y):
    mixed = np.linalg.cholesky(across(len(y))) @ y
    pm.MatrixNormal("y", 0 * y, rowcov=across(len(y)), colcov=sigma, observed=mixed)


def kronecker(sigma, omega, y):
    mixed = np.linalg.cholesky(across(2)) @ y.reshape(-1, 2, y.shape[1])
    mixed = mixed.reshape(len(mixed), -1)
    pm.KroneckerNormal("y", np.zeros(mixed.shape[1]), covs=[across(2), sigma], observed=mixed)


def random_walk(sigma, omega, y):
    start = pm.MvNormal.dist(np.zeros(y.shape[1]), eye(y))
    path = np.vstack([0 * y[:1], y.cumsum(axis=0)])
    pm.MvGaussianRandomWalk("y", 0 * y[0], cov=sigma, init_dist=start, observed=path)


def custom(sigma, omega, y):
    def logp(value, tau):
        return 0.5 * pt.log(pt.linalg.det(tau)) - 0.5 * ((value @ tau) * value).sum(axis=-1)

    pm.CustomDist("y", omega, logp=logp, signature="(p,p)->(p)", observed=y)


def named_dims(sigma, omega, y):
    import pymc.dims as pmd

    model = pm.modelcontext(None)
    model.add_coords({"row": range(len(y)), "a": range(y.shape[1]), "b": range(y.shape[1])})
    mu, cov = pmd.as_xtensor(0 * y[0], dims=("a",)), pmd.as_xtensor(sigma, dims=("a", "b"))
    observed = pmd.as_xtensor(y, dims=("row", "a"))
    pmd.MvNormal("y", mu, cov=cov, core_dims=("a", "b"), observed=observed, dims=("row", "a"))


def hidden_factor(sigma, omega, y):
    W = pm.Normal("s", 0.3, 0.3, shape=y.shape[1])[:, None]
    pm.MvNormal("y", cov=sigma + W @ W.T, observed=y)


def hidden_factor_reference(rng, sigma, omega, y):
    W = rng.normal(0.3, 0.3, sigma.shape[:2])
    return loglik(sigma + outer(W), y).sum(axis=1), {"s": W}


def mixture(sigma, omega, y):
    share, shift = pm.Beta("s", 4, 2), 2 * (-1.0) ** np.arange(y.shape[1])
    parts = [pm.MvNormal.dist(0 * shift, tau=omega), pm.MvNormal.dist(shift, cov=2 * sigma)]
    pm.Mixture("y", [share, 1 - share], parts, observed=y)


def mixture_reference(rng, sigma, omega, y):
    share = rng.beta(4, 2, (len(sigma), 1))
    first, second = loglik(sigma, y), loglik(2 * sigma, y, 2 * (-1.0) ** np.arange(y.shape[1]))
    return np.logaddexp(np.log(share) + first, np.log1p(-share) + second).sum(axis=1), {"s": share}


def correlation(sigma, s):
    return sigma * outer(s / pt.sqrt(pt.diagonal(sigma)))


def non_centred(sigma, omega, y):
    pm.Normal("y", pm.Normal("z", shape=y.shape) @ cholesky(sigma).T, 0.7, observed=y)


def beside_rows(term, reference):
    def model(sigma, omega, y):
        pm.MvNormal("y", tau=omega, observed=y)
        term(omega)

    return Case(model, lambda rng, s, o, y: (loglik(s, y).sum(axis=1) + reference(o), {}))


def imputed_cause(sigma, omega, y):
    gaps = np.arange(len(y)) % 4 == 0
    x = pm.MvNormal("x", tau=omega, observed=np.where(np.outer(gaps, eye(y)[0]), np.nan, y))
    pm.Normal("y", x[:, 0], 0.7, observed=y[:, 0])


def imputed_cause_reference(rng, sigma, omega, y):
    gaps = np.arange(len(y)) % 4 == 0
    blurred = sigma + 0.49 * np.diag(eye(y)[0])
    return loglik(sigma, y[~gaps]).sum(axis=1) + loglik(blurred, y[gaps]).sum(axis=1), {}


def error_and_gaps(sigma, omega, y):
    table = np.where(np.eye(*y.shape, dtype=bool), np.nan, y)
    pm.MvNormal("y", cov=sigma + 0.25 * eye(y), observed=table)


def error_and_gaps_reference(rng, sigma, omega, y):
    total, parts = sigma + 0.25 * eye(y), []
    for row, seen in zip(y, ~np.eye(*y.shape, dtype=bool), strict=True):
        parts.append(loglik(total[:, seen][:, :, seen], row[None, seen]))
    return np.hstack(parts).sum(axis=1), {}


def bounded_by_an_entry(sigma, omega, y):
    pm.MvNormal("y", pm.Uniform("s", 0, omega[0, 0]), tau=np.eye(y.shape[1]), observed=y[:2] + 1)


def bounded_reference(rng, sigma, omega, y):
    s = rng.random(len(omega)) * omega[:, 0, 0]
    return -0.5 * ((y[:2].ravel() + 1 - s[:, None]) ** 2).sum(axis=1), {"s": s[:, None]}


class BlackBox(Op):
    """A likelihood that PyTensor cannot differentiate."""

    itypes, otypes = [pt.dmatrix], [pt.dscalar]

    def __init__(self, y):
        self.y = y

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(loglik(inputs[0][None] + 0.25 * eye(self.y), self.y).sum())


def normal(**arguments):
    """Return a model of one ``pm.MvNormal``, whose arguments are functions."""
    return lambda *a: pm.MvNormal("y", observed=a[2], **{k: f(*a) for k, f in arguments.items()})


def add(size):
    return plain(lambda sigma: sigma + size * np.eye(sigma.shape[-1]))


CASES = {
    "solve": Case(normal(cov=lambda s, o, y: pt.linalg.solve(o, eye(y))), plain(), True),
    "scaled factor": Case(
        normal(chol=lambda s, o, y: spreads(y)[:, None] * cholesky(s)),
        with_spreads(lambda sigma, s: sigma * outer(s)),
        True,
    ),
    "by row": Case(by_row, plain(), True),
    "potential": Case(
        lambda s, o, y: pm.Potential("y", pm.logp(pm.MvNormal.dist(0 * y[0], tau=o), y)),
        plain(),
        True,
    ),
    "custom": Case(custom, plain(), True),
    "matrix normal": Case(matrix_normal, plain(), True),
    "kronecker": Case(kronecker, plain(), True),
    "random walk": Case(random_walk, plain(), True),
    "named dims": Case(named_dims, plain(), True),
    "measurement error": Case(normal(cov=lambda s, o, y: s + 0.25 * eye(y)), add(0.25)),
    "random error": Case(
        normal(cov=lambda s, o, y: s + pt.diag((spreads(y) / 2) ** 2)),
        with_spreads(lambda sigma, s: sigma + np.eye(s.shape[1]) * (s[:, None] / 2) ** 2),
    ),
    "hidden factor": Case(hidden_factor, hidden_factor_reference),
    "jitter": Case(
        normal(tau=lambda s, o, y: o + 0.1 * eye(y)),
        plain(lambda sigma: np.linalg.inv(np.linalg.inv(sigma) + 0.1 * np.eye(sigma.shape[-1]))),
    ),
    "mixture": Case(mixture, mixture_reference),
    "block": Case(
        lambda s, o, y: (
            pm.MvNormal("y", cov=s[:-1, :-1], observed=y[::2, :-1]),
            pm.MvNormal("whole", tau=o, observed=y[1::2]),
        ),
        lambda rng, s, o, y: (
            loglik(s[:, :-1, :-1], y[::2, :-1]).sum(axis=1) + loglik(s, y[1::2]).sum(axis=1),
            {},
        ),
    ),
    "entry": beside_rows(
        lambda o: pm.Normal("entry", o[0, 1], 0.15, observed=-0.35),
        lambda o: stats.norm.logpdf(o[:, 0, 1], -0.35, 0.15),
    ),
    "correlation": Case(
        normal(cov=lambda s, o, y: correlation(s, spreads(y))),
        with_spreads(lambda sigma, s: sigma * outer(s / np.sqrt(sigma.diagonal(0, 1, 2)))),
    ),
    "non-centred": Case(non_centred, add(0.49)),
    "kink": beside_rows(
        lambda o: pm.Potential("kink", -5 * abs(o[0, 2])), lambda o: -5 * abs(o[:, 0, 2])
    ),
    "bound": beside_rows(
        lambda o: pm.Potential("bound", pt.switch(o[0, 1] < -0.3, 0.0, -np.inf)),
        lambda o: np.where(o[:, 0, 1] < -0.3, 0.0, -np.inf),
    ),
    "imputed cause": Case(imputed_cause, imputed_cause_reference),
    "error and gaps": Case(error_and_gaps, error_and_gaps_reference),
    "bounded by an entry": Case(bounded_by_an_entry, bounded_reference),
    "no gradient": Case(lambda s, o, y: pm.Potential("y", BlackBox(y)(s)), add(0.25)),
}


def build(prior, case, y):
    """Return the model of a case around the variable that ``prior`` declares."""
    with pm.Model() as model:
        matrix = prior()
        other = inv(matrix)
        pair = (matrix, other) if matrix.owner.op.kind == "covariance" else (other, matrix)
        CASES[case].model(*pair, y)
    return model
