"""The Gaussian copula with the extended rank likelihood.

The latent scores are n x p numbers a draw, too many for a trace, so they live in the step. Without
them the likelihood has no density, and a step that knew nothing of the copula would quietly sample
the prior. A hidden `Guard` prevents that.

The steps that move a mean must see the scores. So with a mean they are a hidden ``pm.MvNormal``,
which only the matrix's step may move, and the table is what their ranks give.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV
from scipy.special import ndtr

from pymc_graphs.analysis.check import Check, precision_at
from pymc_graphs.analysis.forms import Form
from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.plan import (
    GraphPlan,
    Parts,
    Statistics,
    Term,
    conjugate_log_density,
    register,
)
from pymc_graphs.analysis.refusals import Refusal
from pymc_graphs.backend.aliases import Point, TableLike, Tensor, TensorLike
from pymc_graphs.backend.symbolic import (
    as_float_tensor,
    dependents,
    evaluate,
    is_random,
    known_shape,
    substitute,
    without_broadcast,
)
from pymc_graphs.backend.versions import INDEXING_OPS
from pymc_graphs.components.normal_rows import NormalTerm, read_rows
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.matrix import MatrixRV
from pymc_graphs.distributions.parameters import Dims, labels_behind, priors_behind
from pymc_graphs.distributions.recording import record, record_levels
from pymc_graphs.distributions.stepping import Guard, guard_value
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.scores import Scores
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.tables.audit.columns import assumed_orders
from pymc_graphs.tables.checks import check_finite
from pymc_graphs.tables.labels import align, align_to_dims
from pymc_graphs.tables.reading import read_table, warn_of

SCORES = "_copula_scores__"


def is_scores(rv: Tensor) -> bool:
    return str(rv.name).endswith(SCORES)


def guard_name(copula: str) -> str:
    """PyMC keeps a name that ends in two underscores out of the posterior group."""
    return f"{copula}_has_no_pointwise_likelihood__"


class GaussianCopulaRV(MatrixRV):
    name = "graphs_gaussian_copula"
    signature = "(p,p),(n,p)->(n,p)"
    parameters = ("tau", "table")
    _print_name = ("GaussianCopula", "\\operatorname{GaussianCopula}")

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], Array]:
        table = parameters["table"]
        factor = cholesky(inverse(parameters["tau"]))
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return lambda rng: _quantiles(table, ndtr(rng.standard_normal(table.shape) @ factor.T))


class RankedRV(MatrixRV):
    name = "graphs_ranked_scores"
    signature = "(n,p),(n,p)->(n,p)"
    parameters = ("scores", "table")
    _print_name = GaussianCopulaRV._print_name

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], Array]:
        table = parameters["table"]
        ranks = parameters["scores"].argsort(axis=0).argsort(axis=0)
        return lambda rng: _quantiles(table, (ranks + rng.random(ranks.shape)) / len(ranks))


class _Ranked(Distribution):
    rv_op = RankedRV()

    @classmethod
    def dist(cls, scores: Tensor, table: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([scores, table], **kwargs)

    def logp(value: Tensor, scores: Tensor, table: Tensor) -> Tensor:
        return pt.zeros(value.shape[:-2])


def observe_ranks(name: str, scores: Tensor, table: TensorLike, dims: Dims) -> Tensor:
    """Observe a table whose columns have the order of the hidden ``scores``."""
    values = pt.as_tensor_variable(table)
    return _Ranked(name, scores, values, observed=values, dims=dims)


def guard_copula(name: str, prior: Tensor) -> None:
    """Keep other steps from the copula's matrix, and tell the trace that its scale is arbitrary."""
    Guard(guard_name(name), prior)
    mark_copula(prior)


def mark_copula(matrix: Tensor) -> None:
    if (marker := trace_format.entry(matrix.name, "copula")) not in pm.modelcontext(None):
        record(marker, 1)


def mark_centred(matrix: Tensor) -> None:
    """Tell the trace that the scores have no mean."""
    if (marker := trace_format.entry(matrix.name, "centre")) not in pm.modelcontext(None):
        record(marker, np.zeros(1))


def _centred(name: str, mu: Tensor) -> Tensor:
    """Take each column's average out of the scores' mean, since ranks cannot see it.

    Random effects count at their expected values. Each row then still depends on only one of them,
    as their conjugate draw needs.
    """
    mu = pt.atleast_2d(mu)
    expected = {}
    for tensor in ancestors([mu], pm.modelcontext(None).basic_RVs):
        if isinstance(getattr(tensor.owner, "op", None), INDEXING_OPS):
            effects, *indices = tensor.owner.inputs
            if isinstance(getattr(effects.owner, "op", None), MvNormalRV) and effects.ndim == 2:
                mean, _ = effects.owner.op.dist_params(effects.owner)
                means = pt.broadcast_to(without_broadcast(mean), known_shape(effects))
                expected[tensor] = tensor.owner.op(means, *indices)
    (typical,) = substitute([mu], expected)
    if not is_random(mu) and np.any(evaluate(mu).var(axis=0) >= 1):
        raise ValueError(
            f"mu of {name!r} varies more than its scores, which have a variance of 1. Give it in "
            "those units, or multiply it by a coefficient that is learned."
        )
    return mu - typical.mean(axis=0)


def _quantiles(table: Array, levels: Array) -> Array:
    seen = np.sum(~np.isnan(table), axis=0)
    places = np.minimum(levels * seen, seen - 1).astype(int)
    return np.take_along_axis(np.sort(table, axis=0), places, 0)


class GaussianCopula(Distribution):
    """Extended rank likelihood (Hoff 2007) for continuous, ordinal, binary and missing cells.

    Each column is an unknown increasing function of a latent normal score, and the scores have the
    precision ``tau``. Only the order within each column counts.

    The scores' scale is not identified. Under a `GWishart` the graph does not depend on it, and it
    follows the prior. The continuous priors judge an edge by its size, so under them each column of
    scores is held at a mean square of 1, like standardised data. With ``mu`` it is held so under
    every prior, and ``mu`` is in those units.

    Predictive draws take each column's margin from the table. There is no pointwise log likelihood.

    Parameters
    ----------
    tau : matrix
        A graph prior on the precision, or the inverse of one on the covariance. Its ``scale`` or
        ``D`` refers to scores of unit variance, not to the units of the table.
    observed : table
        Numbers, booleans, ordered categoricals, or categories with two levels. NaN is missing. A
        `DataWarning` says which of two words was taken as the higher. ``pm.Data`` has no labels,
        so its columns must be in the order of ``tau``.
    mu : tensor_like, optional
        The scores' mean, such as a regression or random effects, with a row for each row of the
        table and the nodes in the order of ``tau``. Ranks say nothing about an intercept, so each
        column's average is taken out of it. Prefer `sample`, which does not store the scores.

    See Also
    --------
    learn_graph : Builds such a model, with ``likelihood="copula"``.

    References
    ----------
    Hoff, P. D. (2007). Extending the rank likelihood for semiparametric copula estimation. *Annals
    of Applied Statistics* 1.

    Examples
    --------
    >>> answers = np.random.default_rng(0).integers(1, 6, size=(100, 4))
    >>> with pm.Model():
    ...     omega = pg.GWishart("omega", pg.BernoulliGraph("graph", p=4))
    ...     y = pg.GaussianCopula("y", tau=omega, observed=answers)
    """

    rv_op = GaussianCopulaRV()

    def __new__(
        cls,
        name: str,
        tau: TensorLike,
        observed: TableLike,
        *,
        mu: TensorLike = None,
        dims: Dims = None,
    ) -> Tensor:
        tau = as_float_tensor("tau", tau)
        model = pm.modelcontext(None)
        priors = priors_behind(tau)
        if len(priors) != 1 or priors[0] not in model.free_RVs:
            raise ValueError(f"tau of GaussianCopula {name!r} must be a prior from pymc_graphs.")
        is_tensor = isinstance(observed, pt.Variable)
        table = read_table(evaluate(observed) if is_tensor else observed, repr(name), ordinal=True)
        p = priors[0].type.shape[-1]
        if len(table.columns) != p:
            raise ValueError(f"{name!r} has {len(table.columns)} columns, but tau has {p} nodes.")
        warn_of((finding.text for finding in assumed_orders(table)), stacklevel=2)
        labels = labels_behind(tau, model)
        columns = None if list(table.columns) == list(range(p)) else table.columns
        order = align(repr(name), pd.Series(np.arange(p), columns), labels)
        values = observed.astype("float64") if is_tensor else pt.constant(table.values[:, order])
        if mu is None:
            rv = super().__new__(cls, name, tau, values, observed=values, dims=dims)
            mark_centred(priors[0])
        else:
            mu = align_to_dims("mu", mu, [(None, list(table.index)), (None, labels)])
            mu = as_float_tensor("mu", mu)
            shape = table.values.shape
            sizes = zip(mu.type.shape[::-1], shape[::-1], strict=False)
            if mu.ndim > 2 or any(size not in (None, 1, wanted) for size, wanted in sizes):
                raise ValueError(f"mu must broadcast to {shape}; its shape is {mu.type.shape}.")
            scores = pm.MvNormal(name + SCORES, _centred(name, mu), tau=tau, shape=shape)
            rv = observe_ranks(name, scores, values, dims)
        guard_copula(rv.name, priors[0])
        record_levels(priors[0], [table.categories.get(label) for label in table.columns[order]])
        return rv

    @classmethod
    def dist(cls, tau: TensorLike, table: TensorLike, **kwargs: Any) -> Tensor:
        """Create the predictive distribution of a numeric table outside a model."""
        return super().dist(
            [as_float_tensor("tau", tau), as_float_tensor("table", table)], **kwargs
        )

    def logp(value: Tensor, tau: Tensor, table: Tensor) -> Tensor:
        return pt.zeros(value.shape[:-2])


@register
class CopulaTerm(NormalTerm):
    """The term of a `GaussianCopula`."""

    takes = "precision"
    has_density = False
    is_latent = True

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if is_scores(rv) and (parts := read_rows(rv)) is not None:
            return Parts({}, parts.parameters, pt.linalg.inv(parts.matrix))
        if not isinstance(rv.owner.op, GaussianCopulaRV):
            return None
        return Parts({"data": rv}, {}, rv.owner.op.dist_params(rv.owner)[0])

    @classmethod
    def matrix_behind(cls, rv: Tensor) -> Tensor | None:
        return parts.matrix if is_scores(rv) and (parts := read_rows(rv)) else None

    @classmethod
    def verify(cls, check: Check, prior: Tensor, twins: list[Tensor], terms: Sequence[Any]) -> None:
        _check_copula(check, prior, terms[0])

    @classmethod
    def require_valid(cls, graph: GraphPlan) -> None:
        for matrix in graph.matrices:
            for term in matrix.of_kind(cls):
                others = (other for other in matrix.terms if other is not term)
                if graph.nonconjugate or any(map(term.shares_its_matrix, others)):
                    raise Refusal(
                        f"The GaussianCopula {term.copula_name!r} must be the only likelihood of "
                        f"{matrix.variable.name!r}, because its latent scale is arbitrary. Give "
                        "it a prior of its own."
                    )
        if graph.guards and (graph.nonconjugate or not set(graph.guards) <= set(graph.variables)):
            # A copula has no density, so among the terms that are not conjugate it would be
            # ignored.
            raise Refusal(
                f"Cannot sample {graph.name!r}, because its GaussianCopula does not take it in a "
                "form that is recognised. Pass the precision matrix as it is, and use it nowhere "
                "else."
            )

    def set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        fixed, varies, name = self.inputs.fixed, self.inputs.random, self.name.removesuffix(SCORES)
        if form.factors or form.stacked or varies - {"mean"} or np.size(fixed.get("index", 0)) > 1:
            raise Refusal(
                f"The GaussianCopula {name!r} uses only ranks, so rescaling {prior.name!r} "
                "has no meaning, and it takes one fixed matrix. Pass it as it is."
            )
        self.copula_name, self.guard, self.has_mean = name, guard_name(name), "mean" in tensors
        self.latents = [model.named_vars[self.guard]]
        self._observed = model.rvs_to_values[model.named_vars[name]]
        if self.has_mean:
            if dependents(model, self.rv) != [model.named_vars[name]]:
                raise Refusal(f"Only the GaussianCopula {name!r} may use {self.name!r}.")
            self.latents.append(self.rv)
        ((self.place, _),) = self.groups(fixed, ())
        # Whether each column of scores is held at a mean square of 1.
        self.is_anchored = self.has_mean or not prior.owner.op.has_conjugate_scales

    def refresh(self) -> None:
        self.inputs.refresh()
        table = evaluate(self._observed)
        self.table = table if self.has_mean else table[~np.isnan(table).all(axis=1)]
        if "mean" in self.inputs.fixed:
            check_finite(f"mu of {self.copula_name!r}", self.inputs.fixed["mean"])

    def mean(self, values: Point) -> Array | None:
        """Return the scores' mean, with a row for each node."""
        return np.broadcast_to(values["mean"], self.table.shape).T if self.has_mean else None

    def statistics(self, values: Point) -> Statistics:
        """Return the statistics of some scores that have the table's ranks."""
        scores = Scores(np.random.default_rng(0), self.table, self.is_anchored)
        return self.of_scores(scores.values, self.mean(values))

    def of_scores(self, scores: Array, mean: Array | None) -> Statistics:
        """Return the statistics of these scores, which have a row for each node."""
        residuals = scores if mean is None else scores - mean
        return self.collect([(self.place, len(self.table), residuals @ residuals.T)])

    def shares_its_matrix(self, other: Term) -> bool:
        if "index" in other.inputs.random:
            return True
        return self.place in [place for place, _ in other.groups(other.inputs.fixed, ())]


def _check_copula(check: Check, prior: Tensor, term: CopulaTerm) -> None:
    """Ranks have no density. Scores with a mean have one, and others must get the right matrix."""
    if not term.has_mean:
        given = Inputs(check.model, {"tau": term.rv.owner.op.dist_params(term.rv.owner)[0]})
        for point, _ in islice(check.points, 2):
            precision = precision_at(check, prior, point)[term.place]
            check.require_equal("the scores' precisions", given(point)["tau"], precision)
        return

    def predict(before: Point, after: Point) -> float:
        mean = term.mean(term.inputs(before))
        old, new = (
            conjugate_log_density(
                term.of_scores(end[term.name].T, mean), precision_at(check, prior, end)
            )
            for end in (before, after)
        )
        return new - old

    check.require([term.rv], check.changing([prior, term.rv]), predict)


@register_move
class CopulaScores(Move):
    """Drawing the latent scores of a `GaussianCopula`."""

    stage = Stage.LATENTS
    serves = CopulaTerm
    state: Scores

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self.state = Scores(rng, self.component.table, self.component.is_anchored)
        return self._with_scores(self.begin(chain))

    def begin(self, chain: Chain) -> Chain:
        self._mean = self.component.mean(self.component.inputs(chain.point))
        return chain

    def _with_scores(self, chain: Chain) -> Chain:
        return self.supplied(chain, self.component.of_scores(self.state.values, self._mean))

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        term = self.component
        if not term.is_anchored:
            factors = chain.sampler.rescale(rng, chain.state, self.v, term.place)
            self.state.values /= factors[:, None]
        self.state.sweep(rng, chain.precision(self.v)[term.place], self._mean)
        return self._with_scores(chain)

    def store(self, rng: np.random.Generator, chain: Chain) -> Chain:
        term = self.component
        values = {term.guard: np.asarray(guard_value(chain.sampler.matrix(chain.state, self.v)))}
        if term.has_mean:
            values[term.name] = self.state.values.T.copy()
        return chain.with_values(values)
