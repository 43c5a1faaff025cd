"""The Gaussian copula with the extended rank likelihood.

The latent scores are n x p numbers a draw, too many for a trace, so they live in the step. Without
them the likelihood has no density, and a step that knew nothing of the copula would quietly sample
the prior. A hidden scalar, the seal, prevents that: the right step sets it from the matrix, and its
``logp`` raises an error if the matrix has moved without it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable
from scipy.special import ndtr

from pymc_graphs import _record
from pymc_graphs._audit.columns import assumed_orders
from pymc_graphs._labels import align
from pymc_graphs._symbolic import Tensor, as_float_tensor
from pymc_graphs._tables import read_table, warn_of
from pymc_graphs.distributions.labels import labels_behind, priors_behind
from pymc_graphs.distributions.matrix import MatrixRV
from pymc_graphs.distributions.recording import record
from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse


def seal_name(copula: str) -> str:
    """PyMC keeps a name that ends in two underscores out of the posterior group."""
    return f"{copula}_has_no_pointwise_likelihood__"


def seal_value(matrix: Any) -> Any:
    """Return a fingerprint of an array or a tensor."""
    return abs(matrix).sum(axis=(-2, -1))


class SealRV(RandomVariable):
    name = "graphs_copula_seal"
    signature = "(p,p)->()"
    dtype = "float64"
    _print_name = ("CopulaSeal", "\\operatorname{CopulaSeal}")

    def rng_fn(self, rng: np.random.Generator, matrix: Array, size: Any) -> Array:
        value = seal_value(matrix)
        return np.asarray(value) if size is None else np.full(size, value)


class _Seal(Distribution):
    rv_op = SealRV()

    @classmethod
    def dist(cls, matrix: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([matrix], **kwargs)

    def support_point(rv: Tensor, size: Tensor, matrix: Tensor) -> Tensor:
        return seal_value(matrix)

    def logp(value: Tensor, matrix: Tensor) -> Tensor:
        message = (
            "Only the Gibbs steps of pymc_graphs can move the matrix of a GaussianCopula. Leave it "
            "out of other step methods, and do not use ADVI or find_MAP on it."
        )
        intact = pt.all(pt.abs(value - seal_value(matrix)) <= 1e-9 * value)
        return CheckAndRaise(ValueError, message)(0.0 * value, intact)


class GaussianCopulaRV(MatrixRV):
    name = "graphs_gaussian_copula"
    signature = "(p,p),(n,p)->(n,p)"
    parameters = ("tau", "table")
    _print_name = ("GaussianCopula", "\\operatorname{GaussianCopula}")

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], Array]:
        table, factor = parameters["table"], cholesky(inverse(parameters["tau"]))
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        ordered, seen = np.sort(table, axis=0), np.sum(~np.isnan(table), axis=0)

        def draw(rng: np.random.Generator) -> Array:
            levels = ndtr(rng.standard_normal(table.shape) @ factor.T)
            return np.take_along_axis(ordered, np.minimum(levels * seen, seen - 1).astype(int), 0)

        return draw


class GaussianCopula(Distribution):
    """Extended rank likelihood (Hoff 2007) for continuous, ordinal, binary and missing cells.

    Each column is an unknown increasing function of a latent normal score, and the scores have the
    precision ``tau``. Only the order within each column counts.

    The scores' scale is not identified. Under a `GWishart` the graph does not depend on it, and it
    follows the prior. The continuous priors judge an edge by its size, so under them each column of
    scores is held at a mean square of 1, like standardised data.

    Predictive draws take each column's margin from the table. There is no pointwise log likelihood.

    Parameters
    ----------
    tau : matrix
        A graph prior on the precision, or the inverse of one on the covariance. Its ``scale`` or
        ``D`` refers to scores of unit variance, not to the units of the table.
    observed : table
        Numbers, booleans, ordered categoricals, or categories with two levels. NaN is missing. A
        `DataWarning` says which of two words was taken as the higher.

    Examples
    --------
    >>> answers = np.random.default_rng(0).integers(1, 6, size=(100, 4))
    >>> with pm.Model():
    ...     omega = pg.GWishart("omega", pg.BernoulliGraph("graph", p=4))
    ...     y = pg.GaussianCopula("y", tau=omega, observed=answers)
    """

    rv_op = GaussianCopulaRV()

    def __new__(cls, name: str, tau: Any, observed: Any, *, dims: Any = None) -> Tensor:
        tau = as_float_tensor("tau", tau)
        priors, model = priors_behind(tau), pm.modelcontext(None)
        if len(priors) != 1 or priors[0] not in model.free_RVs:
            raise ValueError(f"tau of GaussianCopula {name!r} must be a prior from pymc_graphs.")
        table, p = read_table(observed, repr(name), ordinal=True), priors[0].type.shape[-1]
        if len(table.columns) != p:
            raise ValueError(f"{name!r} has {len(table.columns)} columns, but tau has {p} nodes.")
        warn_of((finding.text for finding in assumed_orders(table)), stacklevel=2)
        order = pd.Series(
            np.arange(p), None if list(table.columns) == list(range(p)) else table.columns
        )
        values = pt.constant(table.values[:, align(repr(name), order, labels_behind(tau, model))])
        rv = super().__new__(cls, name, tau, values, observed=values, dims=dims)
        _Seal(seal_name(rv.name), priors[0])
        if (marker := _record.entry(priors[0].name, "copula")) not in model.named_vars:
            record(marker, 1)
        return rv

    @classmethod
    def dist(cls, tau: Any, table: Any, **kwargs: Any) -> Tensor:
        """Create the predictive distribution of a numeric table outside a model."""
        return super().dist(
            [as_float_tensor("tau", tau), as_float_tensor("table", table)], **kwargs
        )

    def logp(value: Tensor, tau: Tensor, table: Tensor) -> Tensor:
        return pt.zeros(value.shape[:-2])
