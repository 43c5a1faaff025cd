"""A random division of the nodes into communities."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.analysis.check import Check, check_nonconjugate
from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.logp import Logp
from pymc_graphs.analysis.plan import Block, Plan, register
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.analysis.refusals import refusal
from pymc_graphs.analysis.variables import flat_stack
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import (
    core_op,
    dependents,
    reached_through_bounds,
    scalar_op,
    substitute,
    unwrap,
    value_ancestors,
)
from pymc_graphs.components.hyperparameters import mixture_log_densities
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.parameters import Dims, Size, is_graph_prior, plain_lengths
from pymc_graphs.distributions.recording import record
from pymc_graphs.distributions.stepping import OwnStep
from pymc_graphs.kernels.arrays import Array, Indices, outer, unit_diagonal
from pymc_graphs.kernels.columns.sizes import component_log_densities
from pymc_graphs.kernels.latent import partitions
from pymc_graphs.kernels.latent.partitions import EVENNESS, log_weights_by_count
from pymc_graphs.step.base import GraphStep, Stats, Updater
from pymc_graphs.tables.checks import check_count


class PartitionRV(RandomVariable, OwnStep):
    step_family = "partition"
    name = "graphs_partition"
    # The parameter is there only for its length, the number of nodes.
    signature = "(p)->(p)"
    dtype = "int64"
    _print_name = ("Partition", "\\operatorname{Partition}")

    def rng_fn(self, rng: np.random.Generator, nodes: Indices, size: Size) -> Indices:
        p = nodes.shape[-1]
        draws = np.empty((*(size or ()), p), np.int64)
        for index in np.ndindex(draws.shape[:-1]):
            shares = rng.dirichlet(np.full(rng.geometric(0.5), EVENNESS))
            _, codes = np.unique(rng.choice(len(shares), p, p=shares), return_inverse=True)
            draws[index] = rng.permutation(p)[codes]
        return draws


def is_partition(rv: Tensor) -> bool:
    return isinstance(getattr(rv.owner, "op", None), PartitionRV)


class Partition(Distribution):
    """A label for each node, from 0 to ``p - 1``. Nodes with one label are a community.

    The prior is a mixture of finite mixtures (Miller and Harrison 2018): there are ``k`` components
    with the probability ``2**-k``, their shares are Dirichlet(3), and some may stay empty. So one
    community keeps a probability of over a half, however many nodes there are.
    All labellings of a partition are
    equally probable, and the labels themselves mean nothing.

    ``pm.sample`` gives it a step of its own, which moves single nodes and splits and merges
    communities. Any expression of the labels may enter the model. The step is fastest where they
    enter ``pi``, ``v1`` or ``classes`` only through ``pt.eq(labels[:, None], labels)``, as below.

    Under the spike-and-slab priors the labels are tilted, like any hyperparameter: towards
    partitions with few pairs that have frequent or large edges. Under a `GWishart` they are not.

    Parameters
    ----------
    p : int, optional
        Number of nodes. May be left out where ``dims`` gives it.

    See Also
    --------
    communities : Summarises its draws.
    learn_graph : Builds such a model, with ``communities=True``.

    References
    ----------
    Miller, J. W. and Harrison, M. T. (2018). Mixture models with a prior on the number of
    components. *Journal of the American Statistical Association* 113.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> with pm.Model():
    ...     labels = pg.Partition("labels", 6)
    ...     together = pt.eq(labels[:, None], labels)
    ...     pi = pt.where(together, pm.Beta("inside", 2, 1), pm.Beta("across", 1, 2))
    ...     omega = pg.SpikeSlabPrecision("omega", 6, v0=0, v1=pt.where(together, 0.4, 0.1), pi=pi)
    """

    rv_op = PartitionRV()

    def __new__(
        cls, name: str, p: int | None = None, *, dims: Dims = None, **kwargs: Any
    ) -> Tensor:
        model, dims = pm.modelcontext(None), (dims,) if isinstance(dims, str) else dims
        lengths = [model.dim_lengths[dim] for dim in dims or () if dim in model.dim_lengths]
        sizes = {*plain_lengths(lengths), *([] if p is None else [check_count("p", p, 2)])}
        if len(sizes) != 1 or len(dims or ()) > 1 or {"shape", "size"} & set(kwargs):
            raise ValueError(
                f"Partition {name!r} is one vector. Give the number of nodes as p, or as one "
                "dimension in dims, or as both alike."
            )
        (p,) = sizes
        rv = super().__new__(cls, name, p, dims=dims, shape=(p,), **kwargs)
        record(trace_format.entry(name, trace_format.PARTITION), trace_format.FORMAT_VERSION)
        return rv

    @classmethod
    def dist(cls, p: int, **kwargs: Any) -> Tensor:
        """Create the distribution outside a model."""
        return super().dist([np.arange(check_count("p", p, 2))], **kwargs)

    def support_point(rv: Tensor, size: Tensor, nodes: Tensor) -> Tensor:
        return pt.zeros(nodes.type.shape[-1], "int64")

    def logp(value: Tensor, nodes: Tensor) -> Tensor:
        p = nodes.type.shape[-1]
        sizes = pt.eq(value[..., None], np.arange(p)).sum(axis=-2)
        count = pt.gt(sizes, 0).sum(axis=-1)
        weights = pt.where(sizes > 0, pt.gammaln(sizes + EVENNESS), 0.0).sum(axis=-1)
        logp = pt.constant(log_weights_by_count(p))[count] + weights
        log_labellings = pt.gammaln(np.float64(p + 1)) - pt.gammaln(p + 1.0 - count)
        return pt.switch(pt.eq(sizes.sum(axis=-1), p), logp - log_labellings, -np.inf)


# How the labels of a `Partition` enter the model.
#
# They are *pairwise* if only priors with edges use them, and each pair's parameters depend only on
# whether its two nodes share a label. The log density is then a sum over the pairs that do. In any
# other model that sum only proposes the moves, and PyMC's logp judges them.


# An impossible pair gets this log density, so that sums and differences stay finite.
_IMPOSSIBLE = -1e8
# The parameters that have a value for each pair.
_BY_PAIR = ("v0", "v1", "pi", "signs", "classes")


@register
class PartitionBlock(Block):
    compiled_parts = ("_children",)

    @classmethod
    def find(cls, check: Check, plan: Plan) -> list[Self]:
        blocks = []
        for rv in filter(is_partition, check.model.free_RVs):
            with plan.noting_refusal([rv]):
                block = cls(check.model, rv)
                block.verify(check)
                blocks.append(block)
        return blocks

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        self.rv, self.variables, self.p = rv, [rv], rv.type.shape[-1]
        self.has_initval = model.rvs_to_initial_values.get(rv) is not None
        users = dependents(model, rv)
        self.users = list(dict.fromkeys(users + reached_through_bounds(model, rv, users)))
        self._children: list[tuple[Tensor, Inputs]] = []
        self.is_pairwise, self.has_sizes = True, False
        for user in self.users:
            has_pi = is_graph_prior(user) and "pi" in user.owner.op.parameters
            if has_pi and user in model.basic_RVs and user.type.shape[-1] == self.p:
                self._read_child(model, user)
            else:
                self.is_pairwise = False
        self.density = Logp(model, [rv], self.users) if self.users else None

    def _read_child(self, model: pm.Model, child: Tensor) -> None:
        """Read its edges' parameters where all nodes share a label, and where none do."""
        named = child.owner.op.named_parameters(child.owner)
        edge = {key: named.pop(key) for key in _BY_PAIR if key in named}
        if self.rv in value_ancestors(named.values(), model.basic_RVs):
            self.is_pairwise = False
            return
        self.is_pairwise &= all(_is_pairwise(model, tensor, self.rv) for tensor in edge.values())
        tensors = {"matrix": child} | {
            k: named[k] for k in ("scale", "sizes", "weights") if k in named
        }
        for case, labels in (("together", np.zeros(self.p, int)), ("apart", np.arange(self.p))):
            changes = {self.rv: pt.constant(labels, dtype=self.rv.dtype)}
            changed = substitute(list(edge.values()), changes)
            tensors.update(zip((f"{key} {case}" for key in edge), changed, strict=True))
        self.has_sizes |= "sizes" in tensors
        self._children.append((child, Inputs(model, tensors)))

    def __str__(self) -> str:
        return f"Pairwise labels: {self.rv.name}" if self.is_pairwise else ""

    def verify(self, check: Check) -> None:
        """Keep the claim that the labels are pairwise only if PyMC's logp agrees."""
        rv = self.rv

        def predict(before: Point, after: Point) -> float:
            old, new = before[rv.name], after[rv.name]
            change = 1.0 * (new[:, None] == new) - (old[:, None] == old)
            return 0.5 * float(np.vdot(self.gains(before), change))

        def relabel(point: Point, distance: float) -> Point:
            return point | {rv.name: check.points.rng.integers(min(3, self.p), size=self.p)}

        if strays := check.strays([rv], self.users):
            raise refusal(rv.name, strays[0].name, "hides that. Pass it the labels as a parameter")
        if self.is_pairwise:
            self.is_pairwise = False
            with check.attempt(rv.name, rv):
                check.require(self.users, relabel, predict)
                self.is_pairwise = True
        if not self.is_pairwise:
            check_nonconjugate(check, [rv], self.users)

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = super().compiled(compile_kwargs)
        if not self.is_pairwise and self.density is not None:
            fast.density = self.density.compiled(compile_kwargs, with_gradient=False)
        return fast

    def refresh(self) -> None:
        for _, inputs in self._children:
            inputs.refresh()

    def strengths(self, point: Point) -> Array:
        """Return the mean size of each pair's partial correlation, in the children with sizes."""
        parts = (inputs(point) for _, inputs in self._children)
        matrices = flat_stack([values["matrix"] for values in parts if "sizes" in values])
        return np.abs(unit_diagonal(matrices)).mean(axis=0) * (1.0 - np.eye(self.p))

    @np.errstate(all="ignore")
    def gains(self, point: Point) -> Array:
        """Return what each pair adds to the log density by sharing a label."""
        total = np.zeros((self.p, self.p))
        for child, inputs in self._children:
            values = inputs(point)
            together, apart = (
                _log_densities(child, values, case) for case in ("together", "apart")
            )
            total += (together - apart).reshape(-1, self.p, self.p).sum(axis=0)
        lower = np.tril(total, -1)
        return lower + lower.T


def _log_densities(child: Tensor, values: Point, case: str) -> Array:
    matrix, pi = values["matrix"], values[f"pi {case}"]
    if "sizes" in values:
        entries = matrix * outer(values["scale"])
        is_edge = (entries != 0) | (pi == 1)
        by_pair = (values[f"{key} {case}"] for key in ("v1", "signs", "classes"))
        parts = [np.broadcast_to(part, matrix.shape)[is_edge] for part in (entries, *by_pair)]
        weights = values["weights"].reshape(values["weights"].shape[-2:])
        parts[-1] = parts[-1].clip(0, len(weights) - 1)  # which only the diagonal can need
        slab = component_log_densities(*parts, sizes=values["sizes"].ravel(), weights=weights)
        logs = np.log(np.where(is_edge, pi, 1.0 - pi))
        logs[is_edge] += np.logaddexp.reduce(slab, axis=-1)
    elif "scale" in values:
        entries = matrix * outer(child.owner.op.units(values["scale"]))
        logs = mixture_log_densities(entries, values[f"v0 {case}"], values[f"v1 {case}"], pi)
    else:
        logs = np.log(np.where(matrix, pi, 1.0 - pi))
    return np.where(logs > _IMPOSSIBLE, logs, _IMPOSSIBLE)


def _is_pairwise(model: pm.Model, tensor: Tensor, labels: Tensor) -> bool:
    """Tell whether a matrix sees the labels only entry by entry, through their comparison."""
    if labels not in value_ancestors([tensor], model.basic_RVs):
        return True
    tensor = unwrap(tensor)
    if not isinstance(tensor.owner.op, Elemwise):
        return False
    axes = {_axis_of(source, labels) for source in tensor.owner.inputs}
    if isinstance(scalar_op(tensor), ps.EQ | ps.NEQ) and axes == {-2, -1}:
        return True
    return all(_is_pairwise(model, source, labels) for source in tensor.owner.inputs)


def _axis_of(tensor: Tensor, labels: Tensor) -> int | None:
    """Return the axis along which a view of the labels lies, counted from the end."""
    view = tensor = unwrap(tensor)
    while isinstance(core_op(view), DimShuffle):
        view = unwrap(view.owner.inputs[0])
    if view is not labels:
        return None
    return next(axis - tensor.ndim for axis, size in enumerate(tensor.type.shape) if size != 1)


# The step of a `Partition`.


# A slab of sizes fits all pairs of a single community so well that no split could pay at once. So
# its tuning begins at clusters of the strong edges, which it holds while the weights adapt.
# Communities that the data do not support then merge readily.
_HELD_DRAWS = 25


def _clusters(rng: np.random.Generator, strengths: Array) -> Indices:
    import networkx as nx

    labels, graph = np.zeros(len(strengths), np.int64), nx.from_numpy_array(strengths)
    for label, nodes in enumerate(nx.community.louvain_communities(graph, seed=rng)):
        labels[list(nodes)] = label
    return labels


class _PartitionUpdater(Updater):
    # The draws for which the labels are still held; None before the first.
    state: int | None

    def __init__(self, plan: PartitionBlock) -> None:
        self.name, self.variables, self._plan = plan.rv.name, [plan.rv], plan
        self._count = f"{self.name}_n_communities"
        self.stats, self._by_count = (
            {self._count: np.int64},
            partitions.log_weights_by_count(plan.p),
        )
        if not plan.is_pairwise:
            self.description = (
                f"Terms of {self.name}: corrected {', '.join(u.name for u in plan.users)}"
            )

    def start_chain(self) -> None:
        self._plan.refresh()
        self.state = None

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        labels, gains = np.array(point[self.name], np.int64), self._plan.gains(point)
        if labels.min() < 0 or labels.max() >= len(labels):
            raise ValueError(f"The initval of {self.name!r} must hold labels from 0 to p - 1.")
        if self.state is None:
            is_blank = not self._plan.has_initval and not labels.any()
            self.state = _HELD_DRAWS if is_blank and self._plan.has_sizes else 0
        if tune and self.state:
            self.state, sweeps = self.state - 1, 0
            labels = _clusters(rng, self._plan.strengths(point))
        for _ in range(sweeps):
            if self._plan.is_pairwise:
                partitions.sweep(rng, labels, gains, self._by_count)
            else:
                labels = self._corrected_sweep(rng, point, labels, gains)
        point[self.name] = labels
        return {self._count: len(np.unique(labels))}

    def _corrected_sweep(
        self, rng: np.random.Generator, point: Point, labels: Indices, gains: Array
    ) -> Indices:
        """Each move is reversible for the sum over pairs, so only the remainder is judged."""
        density, p = self._plan.density, len(labels)
        assert density is not None
        given = density.given(point)
        value, gains = density.evaluate([labels], given), gains.clip(-20.0, 20.0)
        for turn in range(2 * p):
            moved = labels.copy()
            if turn % 2:
                change = partitions.redraw_label(rng, moved, gains, self._by_count, turn // 2)
            else:
                change = partitions.split_or_merge(rng, moved, gains, self._by_count)
            if not np.array_equal(moved, labels):
                proposed = density.evaluate([moved], given)
                if proposed - value - change > -rng.standard_exponential():
                    labels, value = moved, proposed
        return labels


class PartitionGibbs(GraphStep):
    """``pm.sample`` picks it without being asked."""

    name = "partition_gibbs"
    _family = "partition"

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        plan = read_plan(model)
        plan.raise_refusals(rvs)
        wanted = (part for part in plan.blocks_of(PartitionBlock) if part.rv in rvs)
        return [_PartitionUpdater(part.compiled(compile_kwargs)) for part in wanted]
