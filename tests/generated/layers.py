"""Latent rows, and the ways in which they reach the data."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import LogTransform
from scipy import special

from generated.design import Choice
from generated.laws import Rows, inverse, times
from generated.means import full_mean
from generated.unknowns import SPREADS

cholesky, solve, solve_triangular = pt.linalg.cholesky, pt.linalg.solve, pt.linalg.solve_triangular
LATENT_NU = 6.0


class LogOfRows(LogTransform):
    """PyMC refuses its own log transform on rows, because it has a Jacobian for each cell."""

    def log_jac_det(self, value, *inputs):
        return value.sum(axis=-1)


def mean_argument(m, mean):
    """Return a mean that a multivariate distribution takes: at least a vector."""
    zeros = np.zeros(m.design.sizes["column"])
    if mean is None:
        return zeros
    if mean.ndim == 0 or mean.type.shape[-1] == 1:
        return mean + zeros
    return mean


def centred(m, mean, spelling, nu=None, **options):
    options |= m.extent("unit", "column")
    mu = mean_argument(m, mean)
    if nu is None:
        return pm.MvNormal("u", mu, **spelling.argument(), **options)
    return pm.MvStudentT("u", nu=nu, mu=mu, **spelling.argument("scale"), **options)


def rising_start(m):
    """Return rows that are positive and ordered."""
    shape = m.design.shape(*m.design.written_dims(("unit", "column")))
    return np.broadcast_to(np.linspace(0.3, 1.0, shape[-1]), shape).copy()


def keep(d, rows, log_proposal, log_weights=0.0):
    """Record the rows, with their densities and weights by (draw, unit)."""
    shape = d.design.shape(*d.design.written_dims(("unit", "column")))
    d.values["u"] = rows.reshape(d.count, *shape)
    d.log_proposal += log_proposal.sum(axis=1)
    d.log_weights += np.broadcast_to(log_weights, log_proposal.shape).sum(axis=1)
    return rows


def draw_centred(d, mean, sigma, nu=None):
    law = Rows(full_mean(d, mean, "unit"), sigma, nu)
    rows = law.draw(d.rng)
    return keep(d, rows, law.log_density(rows))


def draw_zero_sum(d, mean, sigma):
    """Draw rows given that each sums to zero.

    A transform confines the rows without normalising their density again. So the density of the
    sum at zero remains as a weight.
    """
    law = Rows(full_mean(d, mean, "unit"), sigma)
    across = sigma.sum(axis=-1)
    variance = across.sum(axis=-1, keepdims=True)
    rows = law.draw(d.rng)
    rows -= across / variance * rows.sum(axis=-1, keepdims=True)
    weights = Rows(law.mean.sum(axis=-1, keepdims=True), variance[..., None]).log_density(0.0)
    return keep(d, rows, law.log_density(rows) - weights, weights)


def draw_folded(d, mean, sigma, fold, preimages):
    """Fold free rows into the region that a transform allows.

    A folded row has the density of all its preimages together, so its weight is its share of that.
    """
    law = Rows(full_mean(d, mean, "unit"), sigma)
    rows = fold(law.draw(d.rng))
    log_proposal = special.logsumexp([law.log_density(each) for each in preimages(rows)], axis=0)
    return keep(d, rows, log_proposal, law.log_density(rows) - log_proposal)


def permutations(rows):
    return (rows[..., order] for order in itertools.permutations(range(rows.shape[-1])))


def reflections(rows):
    return (rows * signs for signs in itertools.product((1, -1), repeat=rows.shape[-1]))


def non_centred(write, root, weight=1.0, white="z", needs_table=False, gives=("one matrix",)):
    """Return an entry whose rows are ``root(d, sigma)`` times each row of standard normals."""

    def compute(d, mean, sigma):
        normals = d.table("z") if white == "z" else d[white].mT
        return times(root(d, sigma), normals)

    traits = {"non-centred", "mean outside", *gives}
    if needs_table:
        traits.add("table")
    return Choice(lambda m, mean, matrix: write(m, matrix, m[white]), compute, weight, gives=traits)


def solved(write, root, weight=1.0, **options):
    """Return an entry that is written with the lower Cholesky factor of the precision."""
    return non_centred(
        lambda m, matrix, z: write(cholesky(matrix.precision()), z),
        root,
        weight,
        gives={"one matrix", "solved"},
        **options,
    )


def lower_root(d, sigma):
    return np.linalg.cholesky(sigma)


def precision_factor(d, sigma):
    return np.linalg.cholesky(inverse(sigma))


def upper_root(d, sigma):
    return np.linalg.inv(precision_factor(d, sigma)).mT


def with_spread(law):
    name, traits = f"sd_{law}", {"one matrix"}
    if law == "Normal":
        # Turning one spread round turns a row and a column of the matrix round as well.
        traits |= {"signs unidentified", "plain", "only term"}
    return non_centred(
        lambda m, matrix, z: z @ (m[name][:, None] * matrix.factor()).T,
        lambda d, sigma: d.table(name)[..., None] * lower_root(d, sigma),
        gives=traits,
    )


# The PyMC side takes a mean and a `Spelling`, and the NumPy side a mean and covariances.
LAYERS = {
    "MvNormal": Choice(centred, draw_centred, weight=12),
    "MvStudentT": Choice(
        lambda m, mean, matrix: centred(m, mean, matrix, LATENT_NU),
        lambda d, mean, sigma: draw_centred(d, mean, sigma, LATENT_NU),
        weight=2,
    ),
    "zero-sum MvNormal": Choice(
        lambda m, mean, matrix: centred(
            m, mean, matrix, transform=transforms.ZeroSumTransform([-1])
        ),
        draw_zero_sum,
        weight=1.5,
        gives={"precision prior"},
    ),
    "ordered MvNormal": Choice(
        lambda m, mean, matrix: centred(
            m, mean, matrix, transform=transforms.ordered, initval=rising_start(m)
        ),
        lambda d, mean, sigma: draw_folded(d, mean, sigma, np.sort, permutations),
        gives={"few rows"},
    ),
    "positive MvNormal": Choice(
        lambda m, mean, matrix: centred(
            m, mean, matrix, transform=LogOfRows(), initval=rising_start(m)
        ),
        lambda d, mean, sigma: draw_folded(d, mean, sigma, np.abs, reflections),
        gives={"few rows"},
    ),
    "z @ L.T": non_centred(lambda m, matrix, z: z @ matrix.factor().T, lower_root, weight=2),
    "(L @ z.T).T": non_centred(lambda m, matrix, z: (matrix.factor() @ z.T).T, lower_root),
    "dot(L, columns).T": non_centred(
        lambda m, matrix, z: pt.dot(matrix.factor(), z).T,
        lower_root,
        white="z_columns",
        needs_table=True,
    ),
    "(L @ z[..., None])[..., 0]": non_centred(
        lambda m, matrix, z: (matrix.factor() @ z[..., None])[..., 0], lower_root, gives=()
    ),
    "z @ U": non_centred(
        lambda m, matrix, z: z @ cholesky(matrix.covariance(), lower=False), lower_root
    ),
    **{f"z @ ({law} sd[:, None] * L).T": with_spread(law) for law in SPREADS},
    "(z @ L.T) * sd": non_centred(
        lambda m, matrix, z: (z @ matrix.factor().T) * m["sd_LogNormal"],
        lambda d, sigma: d.table("sd_LogNormal")[..., None] * lower_root(d, sigma),
        weight=0.5,
    ),
    "solve_triangular(L.T, z.T).T": solved(
        lambda L, z: solve_triangular(L.T, z.T, lower=False).T, upper_root
    ),
    "solve_triangular(L.T, z, b_ndim=1)": solved(
        lambda L, z: solve_triangular(L.T, z, lower=False, b_ndim=1), upper_root
    ),
    "solve_triangular(L.T, columns, b_ndim=2).T": solved(
        lambda L, z: solve_triangular(L.T, z, lower=False, b_ndim=2).T,
        upper_root,
        weight=0.5,
        white="z_columns",
        needs_table=True,
    ),
    "solve_triangular(L, z.T, trans=1).T": solved(
        lambda L, z: solve_triangular(L, z.T, lower=True, trans=1).T, upper_root, weight=0.5
    ),
    "solve_triangular(U, z.T).T": non_centred(
        lambda m, matrix, z: (
            solve_triangular(cholesky(matrix.precision(), lower=False), z.T, lower=False).T
        ),
        upper_root,
        weight=0.5,
        gives={"one matrix", "solved"},
    ),
    "solve(L.T, z.T).T": solved(lambda L, z: solve(L.T, z.T).T, upper_root),
    "solve(L.T, z, b_ndim=1)": solved(lambda L, z: solve(L.T, z, b_ndim=1), upper_root, 0.5),
    "z @ inv(L)": solved(lambda L, z: z @ pt.linalg.inv(L), upper_root, weight=0.5),
    # These are valid models, but their rows do not have the covariance that their author meant.
    "wrong side: z @ L": non_centred(
        lambda m, matrix, z: z @ matrix.factor(), lambda d, sigma: lower_root(d, sigma).mT, 0.5
    ),
    "wrong side: z @ U.T": non_centred(
        lambda m, matrix, z: z @ cholesky(matrix.covariance(), lower=False).T,
        lambda d, sigma: lower_root(d, sigma).mT,
        weight=0.5,
    ),
    "wrong side: z @ (L * sd).T": non_centred(
        lambda m, matrix, z: z @ (matrix.factor() * m["sd_LogNormal"]).T,
        lambda d, sigma: lower_root(d, sigma) * d.table("sd_LogNormal")[..., None, :],
        weight=0.5,
    ),
    "wrong side: solve_triangular(L, z.T).T": solved(
        lambda L, z: solve_triangular(L, z.T, lower=True).T,
        lambda d, sigma: upper_root(d, sigma).mT,
        weight=0.5,
    ),
    "wrong side: solve_triangular(L, z, b_ndim=1)": solved(
        lambda L, z: solve_triangular(L, z, lower=True, b_ndim=1),
        lambda d, sigma: upper_root(d, sigma).mT,
        weight=0.5,
    ),
    "wrong matrix: z @ cholesky(omega).T / 2": solved(
        lambda L, z: z @ L.T / 2, lambda d, sigma: precision_factor(d, sigma) / 2, weight=0.5
    ),
}

EFFECTS = {"random effects", "mean outside", "table"}

LINKS = {
    "u": Choice(lambda m, u: u, lambda d, u: u, weight=7),
    "u[subject]": Choice(
        lambda m, u: u[m.fixed("subject")],
        lambda d, u: u[:, d.fixed("subject")],
        weight=2,
        gives=EFFECTS,
    ),
    "u[subject] @ loadings": Choice(
        lambda m, u: u[m.fixed("subject")] @ m.fixed("loadings"),
        lambda d, u: u[:, d.fixed("subject")] @ d.fixed("loadings"),
        gives=EFFECTS,
    ),
    "u[subject] * gains": Choice(
        lambda m, u: u[m.fixed("subject")] * m["gains"],
        lambda d, u: u[:, d.fixed("subject")] * d.table("gains"),
        weight=0.7,
        gives=EFFECTS,
    ),
}
