"""The normal likelihood for a user who holds only the scatter matrix."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution

from pymc_graphs.analysis.forms import Form
from pymc_graphs.analysis.plan import Index, Parts, Statistics, register
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor, TensorLike
from pymc_graphs.backend.symbolic import (
    as_float_tensor,
    evaluate,
    example_value,
    is_constant,
    is_random,
)
from pymc_graphs.components.normal_rows import NormalTerm
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.matrix import MatrixRV
from pymc_graphs.distributions.parameters import (
    checked_cholesky,
    fixed_values,
    labels_behind,
    log_determinant,
    node_labels,
)
from pymc_graphs.distributions.recording import record
from pymc_graphs.kernels.arrays import Array, outer, symmetric
from pymc_graphs.kernels.latent.missing import complete_scatter, observed_precision
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse
from pymc_graphs.kernels.numerics.variates import wishart_root
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.tables.checks import check_finite, check_scatter, check_square
from pymc_graphs.tables.labels import align, first_labels


class ScatterMatrixRV(MatrixRV):
    name = "graphs_scatter_matrix"
    signature = "(),(p,p)->(p,p)"
    parameters = ("n", "tau")
    _print_name = ("ScatterMatrix", "\\operatorname{ScatterMatrix}")

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], Array]:
        n = float(parameters["n"])
        factor = cholesky(inverse(parameters["tau"]))
        if n <= len(factor) - 1 and not n.is_integer():
            raise ValueError(f"ScatterMatrix can be drawn for a whole n or n > p - 1; got {n}.")

        def draw(rng: np.random.Generator) -> Array:
            root = factor @ wishart_root(rng, n, len(factor))
            return root @ root.T

        return draw


class ScatterMatrix(Distribution):
    r"""Likelihood of ``n`` centred normal rows ``Y``, given only ``S = Y'Y``.

    .. math::

        \log f(S) = \frac{n}{2} \log|\Omega| - \frac{1}{2} \text{tr}(S \Omega)
        - \frac{n p}{2} \log 2\pi

    This is the density of the rows, so it equals the summed ``logp`` of ``pm.MvNormal``, and ``S``
    may be singular. It is no density for ``S`` itself, which must therefore be observed.

    Parameters
    ----------
    n : scalar or vector
        Number of rows; one fewer if they were centred on their own mean.
    tau, cov : matrix or stack of matrices
        The precision or the covariance matrix. Give exactly one.
    observed : matrix or stack of matrices
        ``Y.T @ Y``. For a sample covariance or correlation matrix, multiply it by ``n``. A node
        that was not measured has NaN in its whole row and column. A stack holds several studies,
        with the nodes in the order of ``tau``.

    See Also
    --------
    learn_graph : Takes a covariance or correlation matrix, with ``n``.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.SpikeSlabPrecision("omega", p=2)
    ...     S = pg.ScatterMatrix("S", n=50, tau=omega, observed=[[50, 20], [20, 50]])
    """

    rv_op = ScatterMatrixRV()

    def __new__(
        cls,
        name: str,
        n: TensorLike,
        tau: TensorLike = None,
        cov: TensorLike = None,
        *,
        observed: TensorLike,
        **kwargs: Any,
    ) -> Tensor:
        label = f"The observed value of ScatterMatrix {name!r}"
        if observed is None:
            raise ValueError(f"{label} is missing. Pass observed=Y.T @ Y.")
        model = pm.modelcontext(None)
        labels = (
            labels_behind(cov if tau is None else tau, model)
            or node_labels(name, kwargs.get("dims"), model)
            or first_labels([tau, cov, observed])
        )
        tau, cov = align("tau", tau, labels), align("cov", cov, labels)
        observed = as_float_tensor("observed", align("observed", observed, labels))
        rows, matrix = cls.dist(n, tau, cov).owner.inputs[2:]
        value, count = example_value(observed), example_value(rows)
        if value is not None and count is not None:
            check_scatters(label, value, count, matrix.type.shape[-1], matrix.type.shape[:-2])
        rv = super().__new__(cls, name, n, tau, cov, observed=observed, **kwargs)
        record(trace_format.entry(rv.name, "n"), rows)
        return rv

    @classmethod
    def dist(
        cls, n: TensorLike, tau: TensorLike = None, cov: TensorLike = None, **kwargs: Any
    ) -> Tensor:
        """Create the distribution outside a model."""
        if (tau is None) == (cov is None):
            raise ValueError("ScatterMatrix takes exactly one of tau and cov.")
        matrix = as_float_tensor(
            "tau or cov", align("tau or cov", cov if tau is None else tau, None)
        )
        n = as_float_tensor("n", n)
        if matrix.ndim not in (2, 3) or n.ndim > 1:
            raise ValueError(
                "tau or cov must be one matrix or a stack of them, and n a scalar or a vector; "
                f"they have {matrix.ndim} and {n.ndim} dimensions."
            )
        if is_random(n):
            raise ValueError("n must not be random: it is the number of rows.")
        for value in fixed_values({"n": n}).values():
            check_finite("n", value)
            if np.any(value < 0):
                raise ValueError(f"n is the number of rows and cannot be negative; got {value}.")
        return super().dist([n, pt.linalg.inv(matrix) if tau is None else matrix], **kwargs)

    def logp(value: Tensor, n: Tensor, tau: Tensor) -> Tensor:
        factor, valid = checked_cholesky(tau)
        size = value.shape[-1]
        if is_constant(value) and (absent := np.isnan(evaluate(value))).any():
            # An absent node is given a variance of 1, no links and no scatter.
            identity = np.eye(absent.shape[-1])
            tau = pt.linalg.inv(pt.where(absent, identity, pt.linalg.inv(tau)))
            factor, _ = checked_cholesky(tau)
            value, size = np.nan_to_num(evaluate(value)), np.sum(~absent * identity, axis=(-2, -1))
        constant = size * np.log(2.0 * np.pi)
        determinant = log_determinant(factor)
        logp = 0.5 * (n * (determinant - constant) - (value * tau).sum(axis=(-2, -1)))
        return check_parameters(logp, valid, msg="tau is positive definite")


def check_scatters(
    name: str, values: Array, n: Array, p: int | None, batch: tuple[int | None, ...] = ()
) -> None:
    """Check one scatter matrix or a stack of them, whose precisions have the shape ``batch``."""
    leading = values.shape[:-2]
    for shape in (n.shape, batch):
        if len(leading) > 1 or not set(shape) <= {1, None, *leading}:
            raise ValueError(
                f"{name} must be one matrix, or a stack with one for each entry of n and each "
                f"matrix of tau or cov; its shape is {values.shape}."
            )
    for index in np.ndindex(leading):
        label, matrix = f"{name}, at {index[0]}," if index else name, values[index]
        count = float(np.broadcast_to(n, leading or n.shape)[index].item())
        check_square(label, matrix, p)
        seen = ~np.isnan(matrix).all(axis=0) | ~np.isnan(matrix).all(axis=1)
        if not seen.any() or (not seen.all() and not count.is_integer()):
            raise ValueError(f"{label} lacks nodes, and so needs some others and a whole n.")
        check_scatter(label, matrix[np.ix_(seen, seen)], count)


@register
class ScatterTerm(NormalTerm):
    """The term of a `ScatterMatrix`, or of a stack of them. Nodes that one lacks are latent."""

    takes = "precision"
    gappy_inputs = ("data",)

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if not isinstance(rv.owner.op, ScatterMatrixRV):
            return None
        n, matrix = rv.owner.op.dist_params(rv.owner)
        return Parts({"data": rv}, {"n": n}, matrix)

    def set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        self.is_latent = bool(np.isnan(self.inputs.fixed["data"]).any())

    def refresh(self) -> None:
        super().refresh()
        fixed, name = self.inputs.fixed, f"The data of {self.name!r}"
        check_scatters(name, fixed["data"], fixed["n"], self.p)
        if not self.is_latent and np.isnan(fixed["data"]).any():
            raise ValueError(f"{name} now lack nodes. Declare it again, without pm.Data.")

    def studies(self, values: Point) -> Iterator[tuple[Index, float, Array]]:
        """Yield each scatter matrix in the prior's units, with its matrix's place and its rows."""
        data, scales = values["data"], self.scales(values)
        scatters = symmetric(data) * outer(scales)
        counts = np.broadcast_to(values["n"], scatters.shape[:-2]).ravel()
        flat = scatters.reshape(-1, self.p, self.p)
        for index, positions in self.groups(values, scatters.shape[:-2]):
            for count, scatter in zip(counts[positions], flat[positions], strict=True):
                yield index, count, scatter

    def statistics(self, values: Point) -> Statistics:
        """These are rough if nodes are absent: those get a typical variance and no links."""
        studies = list(self.studies(values))
        if self.is_latent:
            variances = np.array([scatter.diagonal() / max(n, 1) for _, n, scatter in studies])
            typical = np.ma.masked_invalid(variances).mean(axis=0).filled(1.0)
            studies = [
                (i, n, np.where(np.isnan(s), np.diag(n * typical), s)) for i, n, s in studies
            ]
        return self.collect(studies)

    def log_density(self, values: Point, precision: Array) -> float:
        total = 0.0
        for index, n, scatter in self.studies(values):
            seen = ~np.isnan(scatter.diagonal())
            marginal = observed_precision(precision[index], ~seen)[np.ix_(seen, seen)]
            total += n * np.linalg.slogdet(marginal)[1]
            total -= np.vdot(marginal, scatter[np.ix_(seen, seen)])
        return 0.5 * float(total)


# Completing the scatter matrices of studies that did not measure every node.


_CYCLES = 5


@register_move
class AbsentNodes(Move):
    stage = Stage.LATENTS
    serves = ScatterTerm

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        return (cls(v, term) for v, term in cls.served(chain) if term.is_latent)

    def cycles(self, chain: Chain) -> int:
        return _CYCLES

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        term = self.component
        return self.supplied(chain, term.statistics(term.inputs(chain.point)))

    def begin(self, chain: Chain) -> Chain:
        self._studies = list(self.component.studies(self.component.inputs(chain.point)))
        return chain

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        studies = self._studies
        places = [place for place, _, _ in studies]
        if len(chain.likelihoods[self.v].terms) == 1 and len(set(places)) == len(places):
            precision = chain.sampler.unobserved_precision(rng, chain.state, self.v)
        else:
            precision = chain.precision(self.v)
        parts = [
            (place, n, complete_scatter(rng, n, s, precision[place]) if np.isnan(s).any() else s)
            for place, n, s in studies
        ]
        return self.supplied(chain, self.component.collect(parts))
