"""How the labels of a `Partition` enter the model.

They are *pairwise* if only priors with edges use them, and each pair's parameters depend only on
whether its two nodes share a label. The log density is then a sum over the pairs that do. In any
other model that sum only proposes the moves, and PyMC's logp judges them.
"""

from copy import copy
from typing import Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.elemwise import DimShuffle, Elemwise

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
from pymc_graphs.distributions.gwishart import BernoulliGraphRV
from pymc_graphs.distributions.spike_slab import SpikeSlabRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.hyperparameters import mixture_log_densities
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.rest import Logp

# An impossible pair gets this log density, so that sums and differences stay finite.
_IMPOSSIBLE = -1e8


class PartitionPlan:
    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        self.rv, self.p = rv, rv.type.shape[-1]
        self.has_initval = model.rvs_to_initial_values.get(rv) is not None
        users = dependents(model, rv)
        self.users = list(dict.fromkeys(users + reached_through_bounds(model, rv, users)))
        self._children: list[tuple[Tensor, Inputs]] = []
        self.is_pairwise = True
        for user in self.users:
            op = user.owner.op
            has_edges = isinstance(op, SpikeSlabRV | BernoulliGraphRV) and user in model.basic_RVs
            if has_edges and user.type.shape[-1] == self.p:
                self._read_child(model, user)
            else:
                self.is_pairwise = False
        self.density = Logp(model, [rv], self.users) if self.users else None

    def _read_child(self, model: pm.Model, child: Tensor) -> None:
        """Read its edges' parameters where all nodes share a label, and where none do."""
        named = child.owner.op.named_parameters(child.owner)
        edge = {key: named.pop(key) for key in ("v0", "v1", "pi") if key in named}
        if self.rv in value_ancestors(named.values(), model.basic_RVs):
            self.is_pairwise = False
            return
        self.is_pairwise &= all(_is_pairwise(model, tensor, self.rv) for tensor in edge.values())
        tensors = {"matrix": child} | ({"scale": named["scale"]} if "scale" in named else {})
        for case, labels in (("together", np.zeros(self.p, int)), ("apart", np.arange(self.p))):
            changes = {self.rv: pt.constant(labels, dtype=self.rv.dtype)}
            changed = substitute(list(edge.values()), changes)
            tensors.update(zip((f"{key} {case}" for key in edge), changed, strict=True))
        self._children.append((child, Inputs(model, tensors)))

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        fast._children = [(rv, inputs.compiled(compile_kwargs)) for rv, inputs in self._children]
        if not self.is_pairwise and self.density is not None:
            fast.density = self.density.compiled(compile_kwargs, with_gradient=False)
        return fast

    def refresh(self) -> None:
        for _, inputs in self._children:
            inputs.refresh()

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
    if "scale" in values:
        units = child.owner.op.units(values["scale"])
        entries = matrix * units[..., :, None] * units[..., None, :]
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
