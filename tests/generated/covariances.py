"""From the priors to the covariance of each row: which matrix a row has, and how it is spelled."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from generated.design import Choice
from generated.laws import inverse, outer

inv, cholesky = pt.linalg.inv, pt.linalg.cholesky


class Spelling(NamedTuple):
    """A matrix in at least one of the three forms that ``pm.MvNormal`` takes."""

    cov: object = None
    tau: object = None
    chol: object = None

    def argument(self, covariance_key="cov"):
        if self.cov is not None:
            return {covariance_key: self.cov}
        if self.tau is not None:
            return {"tau": self.tau}
        return {"chol": self.chol}

    def covariance(self):
        if self.cov is not None:
            return self.cov
        if self.tau is not None:
            return inv(self.tau)
        return self.chol @ self.chol.mT

    def precision(self):
        return inv(self.covariance()) if self.tau is None else self.tau

    def factor(self):
        return cholesky(self.covariance()) if self.chol is None else self.chol


def both_forms(m, name, index=None):
    """Return a prior's matrix, or one member of its batch, with its inverse."""
    matrix = m[name] if index is None else m[name][index]
    if m.design.unknowns[name].family.kind == "covariance":
        return Spelling(cov=matrix, tau=inv(matrix))
    return Spelling(cov=inv(matrix), tau=matrix)


def as_declared(m, name):
    """Return a prior's matrix in the form that needs no inverse."""
    if m.design.unknowns[name].family.kind == "covariance":
        return Spelling(cov=m[name])
    return Spelling(tau=m[name])


def covariances_of(d, name):
    """Return a prior's covariances as (draw, member, node, node)."""
    matrices = d[name].reshape(d.count, -1, *d[name].shape[-2:])
    if d.design.unknowns[name].family.kind == "covariance":
        return matrices
    return inverse(matrices)


def stack_of_two(m):
    return pt.stack([both_forms(m, "omega").cov, both_forms(m, "other").cov])


def both_covariances(d):
    return np.concatenate([covariances_of(d, "omega"), covariances_of(d, "other")], axis=1)


def chosen(covariances, index):
    return np.take_along_axis(covariances, index[..., None, None], axis=1)


BY_ROW = {"one matrix", "vector"}

# The PyMC side returns a `Spelling` with a covariance, and with a precision unless it is a stack.
ARRANGEMENTS = {
    "one": Choice(
        lambda m: both_forms(m, "omega"),
        lambda d: covariances_of(d, "omega"),
        weight=12,
        avoids={"batch"},
    ),
    "last of a batch": Choice(
        lambda m: both_forms(m, "omega", -1),
        lambda d: covariances_of(d, "omega")[:, -1:],
        avoids={"no batch"},
        gives={"batch"},
    ),
    "batch by group": Choice(
        lambda m: Spelling(both_forms(m, "omega").cov[m.fixed("unit_group")]),
        lambda d: covariances_of(d, "omega")[:, d.fixed("unit_group")],
        weight=2.5,
        avoids={*BY_ROW, "no batch"},
        gives={"batch", "stack"},
    ),
    "batch by Categorical": Choice(
        lambda m: Spelling(both_forms(m, "omega").cov[m["member"]]),
        lambda d: chosen(covariances_of(d, "omega"), d["member"]),
        needs={"two groups"},
        weight=1.5,
        avoids={*BY_ROW, "no batch"},
        gives={"batch", "stack"},
    ),
    "two priors by group": Choice(
        lambda m: Spelling(stack_of_two(m)[m.fixed("unit_side")]),
        lambda d: both_covariances(d)[:, d.fixed("unit_side")],
        avoids={*BY_ROW, "batch"},
        gives={"second prior", "stack"},
    ),
    "two priors by Categorical": Choice(
        lambda m: Spelling(stack_of_two(m)[m["side"]]),
        lambda d: chosen(both_covariances(d), d["side"]),
        avoids={*BY_ROW, "batch"},
        gives={"second prior", "stack"},
    ),
    "two on one graph, stacked": Choice(
        lambda m: Spelling(stack_of_two(m)[m.fixed("unit_side")]),
        lambda d: both_covariances(d)[:, d.fixed("unit_side")],
        weight=0.6,
        avoids={*BY_ROW, "batch", "covariance prior"},
        gives={"twins", "learned graph", "stack"},
    ),
    "two on one graph, apart": Choice(
        lambda m: both_forms(m, "omega"),
        lambda d: covariances_of(d, "omega"),
        weight=0.6,
        avoids={"batch", "covariance prior", "only term"},
        gives={"twins", "learned graph", "twin apart"},
    ),
}


def eye(scope):
    return np.eye(scope.design.sizes["node"])


def taper(scope):
    nodes = np.arange(scope.design.sizes["node"])
    return 0.6 ** np.abs(nodes[:, None] - nodes)


def between(diagonal, matrix):
    return pt.diag(diagonal) @ matrix @ pt.diag(diagonal)


def same(write, weight=1.0, needs=(), avoids=()):
    """Return an entry that spells the prior's matrix as it is."""
    return Choice(write, lambda d, sigma: sigma, weight, needs, avoids)


def altered(write, compute, weight=1.0, needs=(), avoids=(), gives=()):
    return Choice(write, compute, weight, needs, {"plain", *avoids}, gives)


def row_scaled(write, factors, weight=1.0, gives=()):
    """Return an entry that multiplies the covariance of each row by one of the factors."""
    return altered(
        lambda m, matrix: Spelling(write(m, matrix.cov)),
        lambda d, sigma: sigma * factors(d)[..., None, None],
        weight,
        avoids=BY_ROW,
        gives={"stack", *gives},
    )


def jittered(size):
    return altered(
        lambda m, matrix: Spelling(matrix.cov + size * eye(m)),
        lambda d, sigma: sigma + size * eye(d),
    )


# The PyMC side takes the arrangement's `Spelling`, and the NumPy side takes its covariances.
COVARIANCES = {
    "either form": same(lambda m, matrix: matrix, 8, needs={"non-centred"}),
    "tau": same(lambda m, matrix: Spelling(tau=matrix.tau), 7, avoids={"stack", "non-centred"}),
    # Where the index is no longer than the batch, PyMC 6 turns inv(omega)[index] into
    # inv(omega[index]). That is a stack as tau, for which its logp is wrong.
    "cov": same(
        lambda m, matrix: Spelling(matrix.cov), 4, avoids={"non-centred", "copula", "short index"}
    ),
    "chol": same(
        lambda m, matrix: Spelling(chol=cholesky(matrix.cov)), 2, avoids={"copula", "solved"}
    ),
    "solve(omega, eye)": same(
        lambda m, matrix: Spelling(pt.linalg.solve(matrix.tau, eye(m))), avoids={"stack", "copula"}
    ),
    "tau * fixed scalar": altered(
        lambda m, matrix: Spelling(tau=1.5 * matrix.tau),
        lambda d, sigma: sigma / 1.5,
        avoids={"stack"},
    ),
    "tau * s": altered(
        lambda m, matrix: Spelling(tau=matrix.tau * m["s"]),
        lambda d, sigma: sigma / d.scalar("s", 3),
        avoids={"stack"},
    ),
    "s**2 * cov": altered(
        lambda m, matrix: Spelling(m["s"] ** 2 * matrix.cov),
        lambda d, sigma: sigma * d.scalar("s", 3) ** 2,
    ),
    "diag @ tau @ diag": altered(
        lambda m, matrix: Spelling(tau=between(m["spreads"], matrix.tau)),
        lambda d, sigma: sigma / outer(d.table("spreads")),
        avoids={"stack"},
    ),
    "fixed diag @ cov @ diag": altered(
        lambda m, matrix: Spelling(between(m.fixed("sizes"), matrix.cov)),
        lambda d, sigma: sigma * outer(d.fixed("sizes")),
    ),
    "tau * fixed outer": altered(
        lambda m, matrix: Spelling(tau=matrix.tau * outer(m.design.fixed("sizes"))),
        lambda d, sigma: sigma / outer(d.fixed("sizes")),
        avoids={"stack"},
    ),
    "cov * outer": altered(
        lambda m, matrix: Spelling(matrix.cov * pt.outer(m["spreads"], m["spreads"])),
        lambda d, sigma: sigma * outer(d.table("spreads")),
    ),
    "spreads[:, None] * chol": altered(
        lambda m, matrix: Spelling(chol=m["spreads"][:, None] * cholesky(matrix.cov)),
        lambda d, sigma: sigma * outer(d.table("spreads")),
    ),
    "cov / row weights": row_scaled(
        lambda m, cov: cov / m.fixed("row_weights")[:, None, None],
        lambda d: 1 / d.fixed("row_weights"),
    ),
    "cov * exp(h)": row_scaled(
        lambda m, cov: cov * pt.exp(m["h"])[:, None, None], lambda d: np.exp(d["h"])
    ),
    "cov * exp(b[group])": row_scaled(
        lambda m, cov: cov * pt.exp(m["b"][m.fixed("unit_group")])[:, None, None],
        lambda d: np.exp(d["b"][:, d.fixed("unit_group")]),
        weight=3,
    ),
    "cov * an outer for each row": altered(
        lambda m, matrix: Spelling(matrix.cov * outer(m.fixed("cell_sizes"))),
        lambda d, sigma: sigma * outer(d.fixed("cell_sizes")),
        avoids=BY_ROW,
        gives={"stack"},
    ),
    "cov * taper": altered(
        lambda m, matrix: Spelling(matrix.cov * taper(m)), lambda d, sigma: sigma * taper(d)
    ),
    "tau * taper": altered(
        lambda m, matrix: Spelling(tau=matrix.tau * taper(m)),
        lambda d, sigma: inverse(inverse(sigma) * taper(d)),
        weight=0.5,
        avoids={"stack"},
    ),
    "cov + 1e-6": jittered(1e-6),
    "cov + 0.25": jittered(0.25),
    "tau + 0.1": altered(
        lambda m, matrix: Spelling(tau=matrix.tau + 0.1 * eye(m)),
        lambda d, sigma: inverse(inverse(sigma) + 0.1 * eye(d)),
        avoids={"stack"},
    ),
    "cov + random errors": altered(
        lambda m, matrix: Spelling(matrix.cov + pt.diag((m["spreads"] / 2) ** 2)),
        lambda d, sigma: sigma + eye(d) * outer(d.table("spreads") / 2),
    ),
    "cov + hidden factor": altered(
        lambda m, matrix: Spelling(matrix.cov + m["W"][:, None] @ m["W"][None, :]),
        lambda d, sigma: sigma + outer(d.table("W")),
    ),
    "permuted cov": altered(
        lambda m, matrix: Spelling(matrix.cov[..., m.fixed("order"), :][..., m.fixed("order")]),
        lambda d, sigma: sigma[..., d.fixed("order"), :][..., d.fixed("order")],
    ),
    "reversed tau": altered(
        lambda m, matrix: Spelling(tau=matrix.tau[::-1, ::-1]),
        lambda d, sigma: sigma[..., ::-1, ::-1],
        weight=0.5,
        avoids={"stack"},
    ),
    "block of cov": altered(
        lambda m, matrix: Spelling(matrix.cov[..., :-1, :-1]),
        lambda d, sigma: sigma[..., :-1, :-1],
        needs={"three nodes"},
        gives={"block"},
    ),
}

# The covariance of the errors, where latent rows are in the mean of a multivariate table.
ERRORS = {
    "fixed": Choice(
        lambda m: Spelling(0.8 * np.eye(m.design.sizes["column"]) + 0.2),
        lambda d: 0.8 * np.eye(d.design.sizes["column"])[None, None] + 0.2,
    ),
    "a prior of their own": Choice(
        lambda m: as_declared(m, "residual"),
        lambda d: covariances_of(d, "residual"),
        weight=2,
        gives={"residual prior"},
    ),
    "the same matrix": Choice(
        lambda m: as_declared(m, "omega"),
        lambda d: covariances_of(d, "omega"),
        weight=0.5,
        avoids={"batch", "block", "signs unidentified"},
    ),
}
