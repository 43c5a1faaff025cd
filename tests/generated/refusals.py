"""Terms that sampling must refuse, each with a pattern for its message."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_graphs as pg
from generated.covariances import Spelling, as_declared, both_forms
from generated.design import Choice
from generated.observations import normal_logp, ranks, reals


@dataclass(frozen=True)
class Refusal(Choice):
    """``write`` adds the term to the model. With the trait "alone" there is no other term."""

    message: str | None = None


def table(m, kind=reals):
    """Return two more rows than nodes, which is enough to make confined rows improper."""
    p = m.design.sizes["node"]
    return kind(m.design.stream("refused"), (p + 2, p))


def normal_rows(m, spelling, observed, **options):
    mu = np.zeros(m.design.sizes["node"])
    pm.MvNormal("refused", mu, **spelling.argument(), observed=observed, **options)


def stacked_tau(m):
    """PyMC's logp is finite, and wrong, only with as many rows as nodes."""
    p, groups = m.design.shape("node", "group")
    normal_rows(m, Spelling(tau=m["omega"][np.arange(p) % groups]), table(m)[:p])


def minibatch(m):
    y = table(m)
    normal_rows(m, as_declared(m, "omega"), pm.Minibatch(y, batch_size=2), total_size=len(y))


def copula_beside_rows(m):
    pg.GaussianCopula("ranks", tau=both_forms(m, "omega").tau, observed=table(m, ranks))
    normal_rows(m, as_declared(m, "omega"), table(m))


def closure(m):
    tau = both_forms(m, "omega").tau
    pm.CustomDist(
        "refused",
        np.zeros(m.design.sizes["node"]),
        logp=lambda value, mu: normal_logp(value, mu, tau),
        signature="(p)->(p)",
        observed=table(m),
    )


def observed_in_a_subspace(m):
    y = table(m)
    normal_rows(m, as_declared(m, "omega"), y - y.mean(axis=1, keepdims=True))


def latent_in_a_subspace(m):
    y, transform = table(m), pm.distributions.transforms.ZeroSumTransform([-1])
    u = pm.MvNormal("u", np.zeros(y.shape[1]), m["omega"], shape=y.shape, transform=transform)
    pm.Normal("refused", u, observed=y)


def refusal(write, message, *traits, weight=1.0):
    return Refusal(
        write, weight=weight, gives={"refused", "no reference", *traits}, message=message
    )


CONFINED = ("covariance prior", "no batch", "one matrix", "alone")

REFUSALS = {
    "none": Refusal(weight=130),
    "stacked tau": refusal(stacked_tau, "stack of matrices as tau", "batch", "precision prior"),
    "minibatch": refusal(minibatch, "redrawn at every evaluation", "no batch"),
    "potential on a graph": refusal(
        lambda m: pm.Potential("refused", -0.5 * pt.sum(m["omega_graph"])),
        "is not an unobserved matrix on it",
        "learned graph",
    ),
    "copula beside rows": refusal(copula_beside_rows, "must be the only likelihood", "no batch"),
    # Under pm.sample, PyMC refuses it before any step is made.
    "closure": refusal(closure, "by closure|nonlocal variables", "no batch"),
    "observed rows in a subspace": refusal(
        observed_in_a_subspace, "improper", *CONFINED, weight=0.5
    ),
    "latent rows in a subspace": refusal(latent_in_a_subspace, "improper", *CONFINED, weight=0.5),
}
