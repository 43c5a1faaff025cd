"""The data, their likelihood, and their gaps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_graphs as pg
from generated.design import Choice
from generated.laws import Cells, MixedCells, Rows
from generated.layers import mean_argument

TRIALS, LIMIT = 2, 0.5


def reals(rng, shape):
    return rng.uniform(-1, 1, shape)


def counts(rng, shape):
    return rng.choice(3, shape, p=[0.35, 0.45, 0.2])


def answers(rng, shape):
    return rng.integers(0, 2, shape)


def compositions(rng, shape):
    return rng.multinomial(TRIALS, np.full(shape[1], 1 / shape[1]), shape[0])


def ranks(rng, shape):
    return rng.permuted(np.indices(shape)[0] % 4, axis=0)


@dataclass(frozen=True)
class Observation(Choice):
    """Both sides take the mean and the errors' matrix, which is None for independent cells.

    The PyMC side also takes the arguments for the data. The NumPy side also takes the data and
    their gaps, adds to the weights, and draws the missing cells.
    """

    data: Callable = reals


def observe_rows(d, law, y, gaps):
    """Weigh each row by the margin of its seen cells, and draw the others given those."""
    if not gaps.any():
        d.log_weights += law.log_density(y).sum(axis=1)
        return
    missing = []
    for index, seen in enumerate(~gaps):
        row, values = law.row(index), y[index, seen]
        if seen.any():
            d.log_weights += row.margin(seen).log_density(values)[:, 0]
        if not seen.all():
            rest = row.given(seen, values) if seen.any() else row
            cells = rest.draw(d.rng)
            d.log_proposal += rest.log_density(cells)[:, 0]
            missing.append(cells)
    if law.nu is None and np.all(gaps.any(axis=1) == gaps.all(axis=1)):
        # If every incomplete row of a normal is wholly empty, PyMC keeps them as rows.
        d.values["y_unobserved"] = np.concatenate(missing, axis=1)
    else:
        d.values["y_unobserved"] = np.concatenate(missing, axis=2)[:, 0]


def observe_cells(d, law, y, gaps):
    d.log_weights += law.log_density(y)[:, ~gaps].sum(axis=1)
    if gaps.any():
        cells = law.draw(d.rng, (d.count, *y.shape))
        d.log_proposal += law.log_density(cells)[:, gaps].sum(axis=1)
        d.values["y_unobserved"] = cells[:, gaps]


def rows(write, weight=1.0, nu=lambda d: None, needs=(), gives=()):
    def compute(d, mean, sigma, y, gaps):
        observe_rows(d, Rows(mean, sigma, nu(d)), y, gaps)

    return Observation(write, compute, weight, needs, {"no matrix"}, {"errors", *gives})


def cells(write, law, data=reals, weight=1.0):
    return Observation(
        lambda m, mean, matrix, given: write(m, mean, given),
        lambda d, mean, sigma, y, gaps: observe_cells(d, law(d, mean), y, gaps),
        weight,
        avoids={"observed rows"},
        data=data,
    )


def complete(write, log_density, data=reals, avoids=()):
    """Return an entry that cannot have gaps, and so needs a density alone."""

    def compute(d, mean, sigma, y, gaps):
        d.log_weights += log_density(d, mean, y).sum(axis=(1, 2))

    return Observation(
        lambda m, mean, matrix, given: write(m, mean, given),
        compute,
        avoids={"observed rows", *avoids},
        gives={"no gaps"},
        data=data,
    )


def student_rows(m, nu, mean, matrix, given):
    pm.MvStudentT("y", nu=nu, mu=mean_argument(m, mean), **matrix.argument("scale"), **given)


def scatter(m, mean, matrix, given):
    y = np.atleast_2d(m.design.y)
    argument = {"cov": matrix.covariance()} if matrix.tau is None else {"tau": matrix.tau}
    pg.ScatterMatrix("y", n=len(y), **argument, observed=y.T @ y)


def normal_potential(m, mean, matrix, given):
    law = pm.MvNormal.dist(mean_argument(m, mean), **matrix.argument())
    pm.Potential("y", pm.logp(law, given["observed"]))


def normal_logp(value, mu, tau):
    errors = value - mu
    return 0.5 * pt.log(pt.linalg.det(tau)) - 0.5 * (
        (errors[..., None] * tau).sum(-2) * errors
    ).sum(-1)


def custom_rows(m, mean, matrix, given):
    parameters = mean_argument(m, mean), matrix.precision()
    pm.CustomDist("y", *parameters, logp=normal_logp, signature="(p),(p,p)->(p)", **given)


def copula(m, mean, matrix, given):
    table = np.where(m.design.gaps, np.nan, m.design.y)
    pg.GaussianCopula("y", tau=matrix.tau, mu=mean, observed=table)


def rates(mean):
    """NumPy cannot draw from far larger rates, and these have no weight where there are data."""
    return np.exp(np.minimum(mean, 30))


def censored_density(d, mean, y):
    return np.where(y < LIMIT, stats.norm.logpdf(y, mean), special.log_ndtr(mean - LIMIT))


def multinomial(write_shares):
    return complete(
        lambda m, mean, given: pm.Multinomial("y", TRIALS, write_shares(mean), **given),
        lambda d, mean, y: y * special.log_softmax(mean, axis=-1),
        compositions,
        avoids={"one response"},
    )


OBSERVATIONS = {
    "MvNormal": rows(
        lambda m, mean, matrix, given: pm.MvNormal(
            "y", mean_argument(m, mean), **matrix.argument(), **given
        ),
        weight=4,
    ),
    "MvStudentT": rows(lambda m, *arguments: student_rows(m, 5.0, *arguments), 0.7, lambda d: 5.0),
    "MvStudentT with random nu": rows(
        lambda m, *arguments: student_rows(m, m["nu"], *arguments), 0.7, lambda d: d.scalar("nu", 1)
    ),
    "ScatterMatrix": rows(
        scatter, 0.5, needs={"observed rows"}, gives={"one matrix", "no mean", "no gaps"}
    ),
    "Potential of rows": rows(normal_potential, 0.4, needs={"observed rows"}, gives={"no gaps"}),
    "CustomDist of rows": rows(
        custom_rows, 0.4, needs={"observed rows"}, gives={"one matrix", "no gaps"}
    ),
    "GaussianCopula": Observation(
        copula,
        lambda d, mean, sigma, y, gaps: None,
        weight=0.4,
        needs={"observed rows"},
        avoids={"refused"},
        gives={"copula", "no reference", "one matrix", "plain", "no batch", "only term", "table"},
        data=ranks,
    ),
    "Normal": cells(
        lambda m, mean, given: pm.Normal("y", mean, 0.9, **given),
        lambda d, mean: Cells(stats.norm(mean, 0.9)),
    ),
    "Normal with random noise": cells(
        lambda m, mean, given: pm.Normal("y", mean, m["noise"], **given),
        lambda d, mean: Cells(stats.norm(mean, d.scalar("noise"))),
    ),
    "StudentT": cells(
        lambda m, mean, given: pm.StudentT("y", nu=4, mu=mean, sigma=m["noise"], **given),
        lambda d, mean: Cells(stats.t(4, mean, d.scalar("noise"))),
    ),
    "Poisson": cells(
        lambda m, mean, given: pm.Poisson("y", pt.exp(mean), **given),
        lambda d, mean: Cells(stats.poisson(rates(mean))),
        counts,
        weight=2.5,
    ),
    "ZeroInflatedPoisson": cells(
        lambda m, mean, given: pm.ZeroInflatedPoisson("y", m["share"], pt.exp(mean), **given),
        lambda d, mean: MixedCells(d.scalar("share"), stats.poisson(rates(mean)), stats.poisson(0)),
        counts,
    ),
    "NormalMixture": cells(
        lambda m, mean, given: pm.NormalMixture(
            "y", [0.7, 0.3], mean[..., None] + np.array([0.0, 1.0]), sigma=0.9, **given
        ),
        lambda d, mean: MixedCells(0.7, stats.norm(mean, 0.9), stats.norm(mean + 1, 0.9)),
    ),
    "logit": cells(
        lambda m, mean, given: pm.Bernoulli("y", logit_p=mean, **given),
        lambda d, mean: Cells(stats.bernoulli(special.expit(mean))),
        answers,
        weight=2,
    ),
    "probit": cells(
        lambda m, mean, given: pm.Bernoulli("y", pm.math.invprobit(mean), **given),
        lambda d, mean: Cells(stats.bernoulli(special.ndtr(mean))),
        answers,
    ),
    "Binomial": cells(
        lambda m, mean, given: pm.Binomial("y", TRIALS, pm.math.sigmoid(mean), **given),
        lambda d, mean: Cells(stats.binom(TRIALS, special.expit(mean))),
        counts,
    ),
    "Multinomial by softmax": multinomial(lambda u: pm.math.softmax(u, axis=-1)),
    "Multinomial by logsumexp": multinomial(
        lambda u: pt.exp(u - pm.math.logsumexp(u, axis=-1, keepdims=True))
    ),
    "Censored": complete(
        lambda m, mean, given: pm.Censored("y", pm.Normal.dist(mean, 1), None, LIMIT, **given),
        censored_density,
        lambda rng, shape: np.minimum(reals(rng, shape), LIMIT),
    ),
    "Potential of cells": complete(
        lambda m, mean, given: pm.Potential(
            "y", -pt.sqrt(1 + (given["observed"] - mean) ** 2).sum()
        ),
        lambda d, mean, y: -np.sqrt(1 + (y - mean) ** 2),
    ),
    "CustomDist of cells": complete(
        lambda m, mean, given: pm.CustomDist(
            "y", mean, m["noise"], logp=lambda y, mu, s: -abs(y - mu) / s - pt.log(2 * s), **given
        ),
        lambda d, mean, y: stats.laplace.logpdf(y, mean, d.scalar("noise")),
    ),
}


def scattered(count):
    def mask(rng, shape):
        size = np.prod(shape)
        return rng.permutation(np.arange(size) < min(count, size // 2)).reshape(shape)

    return mask


def short_column(rng, shape):
    row, column = np.indices(shape)
    return (column == rng.integers(shape[1])) & (row < shape[0] - 1)


def empty_row(rng, shape):
    return np.indices(shape)[0] == rng.integers(shape[0])


def empty_row_and_cell(rng, shape):
    mask = np.indices(shape)[0] == 0
    mask[-1, rng.integers(shape[1])] = True
    return mask


def gappy(mask, weight=1.0, needs=()):
    return Choice(compute=mask, weight=weight, needs=needs, avoids={"no gaps"})


# ``compute`` takes a generator and the shape of the data, and tells which cells are missing.
GAPS = {
    "none": Choice(compute=lambda rng, shape: np.zeros(shape, bool), weight=6),
    "one": gappy(scattered(1), weight=2),
    "several": gappy(scattered(3), needs={"two rows"}),
    "most of a column": Choice(
        compute=short_column, needs={"three rows"}, avoids={"no gaps", "copula"}
    ),
    "an empty row": gappy(empty_row, 0.7, needs={"two rows"}),
    "an empty row and a cell": gappy(empty_row_and_cell, 0.5, needs={"three rows"}),
}
