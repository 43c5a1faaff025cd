"""The variables whose mean is linear in the coefficients, and whose errors are normal or t."""

from copy import copy
from typing import Self

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.basic import NormalRV

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import dependents, value_ancestors
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.condensed import condense
from pymc_graphs.terms.conjugate.rows import imputable_key
from pymc_graphs.terms.errors import split_errors
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.refusals import Unsupported
from pymc_graphs.terms.regression.design import DesignReader, linear_part


class LinearTable:
    """One such variable. The constructor raises `Unsupported` for any other."""

    def __init__(self, model: pm.Model, rv: Tensor, rvs: list[Tensor], start: Point) -> None:
        def uses(tensor: Tensor) -> bool:
            return not set(rvs).isdisjoint(value_ancestors([tensor], model.basic_RVs))

        if rv in model.potentials or model.rvs_to_transforms.get(rv) is not None:
            raise Unsupported("is a potential, or has a transform")
        self.name, tensors = rv.name, split_errors(rv)
        if any(uses(tensor) for key, tensor in tensors.items() if key != "mean"):
            raise Unsupported("uses them outside its mean")
        tensors, self.inputs = condense(model, tensors, start)
        self.design = DesignReader(model, linear_part(tensors["mean"], rvs, uses), rvs)
        # The point's name for missing cells that may be integrated out, and their variable.
        self.cells: str | None = None
        if "mask" in tensors and "owners" not in tensors:
            self.cells = imputable_key(model, tensors["missing"])
        self.latents = [] if self.cells is None else [tensors["missing"]]

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        fast.inputs = self.inputs.compiled(compile_kwargs)
        fast.design = self.design.compiled(compile_kwargs)
        return fast


def mixture_parameters(model: pm.Model, rvs: list[Tensor]) -> Inputs:
    """Return the ``v0``, ``v1``, ``pi`` and any ``centre`` of each, named as in "v0 of B"."""
    parameters: dict[str, Tensor] = {}
    for rv in rvs:
        op, tensors = rv.owner.op, rv.owner.op.dist_params(rv.owner)
        if type(op) is NormalRV:  # which is a slab, beside a spike that it never visits
            centre, width = tensors
            named = {"v0": 0.5 * width, "v1": width, "pi": pt.constant(1.0), "centre": centre}
        else:
            named = dict(zip(op.parameters, tensors, strict=True))
        parameters |= {f"{key} of {rv.name}": tensor for key, tensor in named.items()}
    return Inputs(model, parameters)


def count_responses(values: Point, errors: Array) -> int:
    """Return the columns of a table. A vector of independent errors is one response."""
    is_one_response = errors.ndim == 0 or (errors.ndim == 1 and "sigma" in values)
    return 1 if is_one_response else errors.shape[-1]


def share_likelihoods(model: pm.Model, rvs: list[Tensor]) -> list[list[Tensor]]:
    """Group the coefficients that move together. One whose prior uses others moves alone."""
    if len(rvs) < 2:
        return [[rv] for rv in rvs]
    import networkx as nx

    users = {rv: dependents(model, rv) for rv in rvs}
    children = {user for rv in rvs for user in users[rv]}
    links = nx.Graph((rv, user.owner) for rv in rvs if rv not in children for user in users[rv])
    links.add_nodes_from(rvs)
    return [[rv for rv in rvs if rv in part] for part in nx.connected_components(links)]
