"""Running a PyTensor graph node by node, where compiling it would take longer than running it.

The graph is never changed. Unlike PyTensor's Python mode, nothing is cloned or compiled first, and
the linear algebra of a table's rows does not loop over them.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.pytensorf import compile as compile_function
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.blockwise import Blockwise
from scipy.linalg import solve_triangular

from pymc_graphs.backend.aliases import CompileOptions, Tensor
from pymc_graphs.backend.private import CheckParameterValue
from pymc_graphs.backend.versions import INDEXING_OPS, Cholesky, SolveTriangular

# Takes the values of some inputs, and returns those of some outputs.
Function = Callable[..., list[np.ndarray]]


class TooLarge(Exception):
    """A graph would copy a matrix for each of more rows than its interpreter allows."""


class Interpreter:
    """The `Function` from ``inputs`` to ``outputs``. It reads shared variables at every call.

    As in PyMC's compiled functions, a density whose parameters are invalid is minus infinity.
    """

    def __init__(
        self, inputs: Iterable[Tensor], outputs: Iterable[Tensor], most_copied: float = np.inf
    ) -> None:
        self.inputs, self.outputs, self._most_copied = list(inputs), list(outputs), most_copied

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpreter, (self.inputs, self.outputs, self._most_copied)

    def compiled(self, compile_kwargs: CompileOptions) -> Function:
        """Return a fast version, which must be given arrays of its inputs' exact types."""
        options = {"on_unused_input": "ignore"} | (compile_kwargs or {})
        function = compile_function(self.inputs, self.outputs, **options)
        function.trust_input = True
        return function

    @cached_property
    def _program(self) -> tuple[list[Tensor], list[tuple[Apply, Function]]]:
        outputs = self.outputs
        if any(hasattr(tensor.type, "dims") for tensor in ancestors(outputs, self.inputs)):
            # The operations of pymc.dims cannot run until they are lowered.
            outputs = rewrite_graph(clone_replace(outputs), include=("lower_xtensor",))
        nodes = toposort(outputs, blockers=self.inputs)
        return outputs, [(node, _implement(node, self._most_copied)) for node in nodes]

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        outputs, steps = self._program
        values = dict(zip(self.inputs, arguments, strict=True))
        readers = Counter([*outputs, *(source for node, _ in steps for source in node.inputs)])

        def read(tensor: Tensor) -> Any:
            if isinstance(tensor, Constant):
                return tensor.data
            if tensor not in values and isinstance(tensor, SharedVariable):
                return tensor.get_value()
            readers[tensor] -= 1
            return values[tensor] if readers[tensor] else values.pop(tensor)

        for node, function in steps:
            values.update(zip(node.outputs, function(*map(read, node.inputs)), strict=True))
        return list(map(read, outputs))


def _implement(node: Apply, most_copied: float) -> Function:
    op = node.op
    if isinstance(op, OpFromGraph):
        return Interpreter(op.inner_inputs, op.inner_outputs, most_copied)
    if isinstance(op, CheckParameterValue):
        return lambda value, *conditions: [value if all(conditions) else value - np.inf]
    if (formula := _FORMULAS.get(type(getattr(op, "scalar_op", None)))) is not None:
        return lambda *values: [np.asarray(formula(*values), node.outputs[0].dtype)]
    if isinstance(op, Blockwise) and isinstance(op.core_op, Cholesky):
        return partial(_cholesky, op.core_op, _python_version(node))
    if isinstance(op, Blockwise) and isinstance(op.core_op, SolveTriangular):
        return partial(_solve_triangular, op.core_op, _python_version(node))
    if isinstance(op, INDEXING_OPS) and min(node.inputs[0].ndim, node.outputs[0].ndim) >= 3:
        return partial(_pick_matrices, most_copied, _python_version(node))
    return _python_version(node)


# PyTensor would call these once for each entry.
_FORMULAS: dict[type, Callable[..., np.ndarray]] = {
    ps.Softplus: lambda x: np.logaddexp(0.0, x),
    ps.Second: lambda shaped, x: np.broadcast_arrays(shaped, x)[1].copy(),
    ps.Identity: np.copy,
    ps.Clip: np.clip,
}


def _python_version(node: Apply) -> Function:
    """Return the op's own implementation. It runs on a copy of the node, which it may annotate."""
    node = Apply(node.op, [v.type() for v in node.inputs], [v.type() for v in node.outputs])
    cells: dict[Tensor, list[Any]] = {tensor: [None] for tensor in (*node.inputs, *node.outputs)}
    computed = {tensor: [True] for tensor in cells}
    thunk = node.op.make_thunk(node, cells, computed, [], impl="py")

    def run(*values: Any) -> list[np.ndarray]:
        for tensor, value in zip(node.inputs, values, strict=True):
            cells[tensor][0] = value
        thunk()
        results = [cells[tensor][0] for tensor in node.outputs]
        for cell in cells.values():
            cell[0] = None
        return results

    return run


def _cholesky(op: Any, one_by_one: Function, matrices: np.ndarray) -> list[np.ndarray]:
    try:
        return [np.linalg.cholesky(matrices, upper=not op.lower)]
    except np.linalg.LinAlgError:
        return one_by_one(matrices)


def _solve_triangular(
    op: Any, one_by_one: Function, matrices: np.ndarray, right: np.ndarray
) -> list[np.ndarray]:
    if op.b_ndim != 1 or op.unit_diagonal or not right.size:
        return one_by_one(matrices, right)
    p = matrices.shape[-1]
    if matrices.size > p * p:
        triangles = np.tril(matrices) if op.lower else np.triu(matrices)
        return [np.linalg.solve(triangles, right[..., None])[..., 0]]
    matrix, columns = matrices.reshape(p, p), right.reshape(-1, p).T
    solved = solve_triangular(matrix, columns, lower=op.lower, check_finite=False)
    return [solved.T.reshape(right.shape)]


def _pick_matrices(
    most_copied: float, pick: Function, stack: np.ndarray, *indices: Any
) -> list[np.ndarray]:
    rows = max(map(np.size, indices), default=1)
    if rows * stack.shape[-2] * stack.shape[-1] > most_copied:
        raise TooLarge
    return pick(stack, *indices)
