"""Questions about PyTensor graphs: what they depend on, and what they evaluate to."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Identity, Second
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Nonzero, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.versions import INDEXING_OPS


def scalar_op(tensor: Tensor) -> Op | None:
    """Return the scalar op of an elementwise result, or None."""
    return getattr(getattr(tensor.owner, "op", None), "scalar_op", None)


def core_op(tensor: Tensor) -> Op:
    """Return the op that made ``tensor``, without any batching around it; None for an input."""
    op = getattr(tensor.owner, "op", None)
    return getattr(op, "core_op", op)


def _picks_only_layer(tensor: Tensor) -> bool:
    layout, source = tensor.owner.op.idx_list, tensor.owner.inputs[0]
    return len(layout) == 1 and not isinstance(layout[0], slice) and source.type.shape[0] == 1


def unwrap(tensor: Tensor) -> Tensor:
    """Strip operations that only rename, annotate, or add or remove leading axes of length 1."""
    while tensor.owner is not None:
        op, source = tensor.owner.op, tensor.owner.inputs[0]
        added = tensor.ndim - getattr(source, "ndim", 0)
        if not (
            isinstance(op, ViewOp | SpecifyShape)
            or isinstance(scalar_op(tensor), Identity)
            or (isinstance(op, Subtensor) and _picks_only_layer(tensor))
            or (
                isinstance(op, DimShuffle)
                and list(op.new_order) == ["x"] * added + list(range(source.ndim))
            )
        ):
            break
        tensor = source
    return tensor


def without_broadcast(mean: Tensor) -> Tensor:
    """Undo PyMC's broadcast of a mean against its covariance, which would compute that matrix."""
    mean = unwrap(mean)
    return unwrap(mean.owner.inputs[1]) if isinstance(scalar_op(mean), Second) else mean


def _sources(tensor: Tensor, by_value: bool) -> Iterator[tuple[Tensor, bool]]:
    """Yield the inputs behind a tensor's value or shape, each with whether its own value counts."""
    op = core_op(tensor)
    for i, source in enumerate(tensor.owner.inputs):
        # Broadcasting is written second(shape_donor, value).
        if isinstance(op, Shape | Shape_i) or (i == 0 and isinstance(scalar_op(tensor), Second)):
            yield source, False
        elif by_value or isinstance(op, Nonzero | Unique):
            yield source, True
        else:
            # Elsewhere only integers and masks can set a shape.
            counts = not getattr(source, "dtype", "float").startswith("float")
            yield source, counts and not isinstance(op, Elemwise | DimShuffle | Dot | SpecifyShape)


def value_sources(tensor: Tensor) -> list[Tensor]:
    """Return the inputs of a tensor's op whose values, and not only their shapes, reach it."""
    return [source for source, by_value in _sources(tensor, True) if by_value]


def moved_inputs(node: Apply) -> list[int]:
    """If an op only copies entries of some inputs, return their places. The others steer it."""
    op, count = node.op, len(node.inputs)
    if isinstance(op, MakeVector | Join):
        return [i for i in range(count) if node.inputs[i].ndim or isinstance(op, MakeVector)]
    if getattr(op, "set_instead_of_inc", False):
        return [0, 1]
    single = DimShuffle, Reshape, Alloc, SpecifyShape, ViewOp, ExtractDiag, Split
    return [0] if isinstance(op, single + INDEXING_OPS) else []


def value_ancestors(tensors: Iterable[Tensor], stop: Iterable[Tensor] = ()) -> set[Tensor]:
    """Return the variables whose values, and not only their shapes, reach ``tensors``.

    The search includes ``tensors`` themselves and does not look behind ``stop``.
    """
    blockers, seen = set(stop), set()
    stack = [(tensor, True) for tensor in tensors]
    while stack:
        tensor, by_value = item = stack.pop()
        if item in seen:
            continue
        seen.add(item)
        if tensor.owner and tensor not in blockers:
            drawn = any(isinstance(source.type, RandomType) for source in tensor.owner.inputs)
            if by_value or not drawn:  # a variable of a model has a fixed shape
                stack.extend(_sources(tensor, by_value))
    return {tensor for tensor, by_value in seen if by_value}


def known_shape(rv: Tensor) -> TensorLike:
    """Return a variable's shape. To evaluate ``rv.shape`` on PyMC 5 can take a draw."""
    return rv.shape if None in rv.type.shape else rv.type.shape


def is_random(tensor: Tensor) -> bool:
    """Tell whether a random variable's value reaches ``tensor``."""
    return any(isinstance(v.type, RandomType) for v in value_ancestors([tensor]))


def is_constant(tensor: Tensor) -> bool:
    """Tell whether ``tensor`` can never change: it holds nothing random and no ``pm.Data``."""
    return all(v.owner or isinstance(v, Constant) for v in ancestors([tensor]))


def evaluate(tensor: Tensor) -> np.ndarray:
    """Return the current value of a graph without inputs. Random variables are drawn."""
    return np.asarray(Interpreter([], [tensor])()[0])


def holds_a_draw(tensors: Iterable[Tensor]) -> bool:
    """Tell whether evaluating these tensors takes a random draw."""
    return any(isinstance(v.type, RandomType) for v in ancestors(tensors))


def value_inputs(model: pm.Model, tensors: Iterable[Tensor]) -> list[Tensor]:
    """Return the model's value variables that these tensors are computed from."""
    used = set(ancestors(tensors))
    return [value for value in model.value_vars if value in used]


def substitute(tensors: Sequence[Tensor], changes: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Rebuild ``tensors`` with some variables changed. All that does not follow them is shared.

    PyTensor's ``graph_replace`` may copy other variables too, which a model then no longer knows.
    """
    rebuilt = dict(changes)
    for node in toposort(tensors, blockers=changes):
        if any(source in rebuilt for source in node.inputs):
            copy = node.clone_with_new_inputs([rebuilt.get(v, v) for v in node.inputs])
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                rebuilt.setdefault(old, new)
    return [rebuilt.get(tensor, tensor) for tensor in tensors]


def example_value(tensor: Tensor) -> np.ndarray | None:
    """Return the value of ``tensor``, one draw if it is random, or None if there is neither."""
    if not all(v.owner or isinstance(v, Constant | SharedVariable) for v in ancestors([tensor])):
        return None
    try:
        return evaluate(tensor)
    except NotImplementedError:  # improper priors cannot be drawn from
        return None


def as_float_tensor(name: str, value: TensorLike) -> Tensor:
    """Convert a user's argument, copying arrays so that later edits cannot reach the model."""
    if isinstance(value, pt.TensorVariable):
        return value.astype("float64")
    try:
        return pt.as_tensor_variable(np.array(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a number, an array or a PyMC variable; got {type(value).__name__}."
        ) from None


def dependents(model: pm.Model, rv: Tensor) -> list[Tensor]:
    """Return the variables and potentials whose log density involves ``rv``."""
    sources = [(other, other.owner.inputs) for other in model.basic_RVs if other is not rv]
    sources += [(potential, [potential]) for potential in model.potentials]
    return [item for item, inputs in sources if rv in value_ancestors(inputs, model.basic_RVs)]


def reached_through_bounds(model: pm.Model, rv: Tensor, direct: list[Tensor]) -> list[Tensor]:
    """Return the dependents of variables that move with ``rv``, because their transforms use it."""
    reached = []
    for other in direct:
        if (transform := model.rvs_to_transforms.get(other)) is not None:
            value = transform.backward(model.rvs_to_values[other], *other.owner.inputs)
            if rv in value_ancestors([value], model.basic_RVs):
                users = dependents(model, other)
                reached += users + reached_through_bounds(model, other, users)
    return reached


def by_node(variables: Iterable[Tensor]) -> list[list[Tensor]]:
    """Group variables. PyMC makes a table with missing cells two variables of one node."""
    groups: dict[Apply, list[Tensor]] = {}
    for variable in dict.fromkeys(variables):
        groups.setdefault(variable.owner, []).append(variable)
    return list(groups.values())
