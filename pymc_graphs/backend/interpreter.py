"""Running a PyTensor graph node by node, where compiling it would take longer than running it.

The graph is never changed. Unlike PyTensor's Python mode, nothing is cloned or compiled first, and
the linear algebra of a table's rows does not loop over them.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pymc.pytensorf import compile as compile_function
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from scipy import special
from scipy.linalg import solve_triangular

from pymc_graphs.backend.aliases import CompileOptions, Tensor
from pymc_graphs.backend.private import CheckParameterValue
from pymc_graphs.backend.versions import INDEXING_OPS, Cholesky, SolveTriangular

# Takes the values of some inputs, and returns those of some outputs.
Function = Callable[..., list[np.ndarray]]
# Constants of up to this many numbers are computed once, and kept.
_MOST_FOLDED = 10_000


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

    def for_repeated_use(self, compile_kwargs: CompileOptions, most_nodes: int) -> Function:
        """Compile, unless the user chose no backend and NumPy runs the graph about as fast."""
        nodes = [node for node, *_ in self._program.steps]
        if not compile_kwargs and len(nodes) <= most_nodes and all(map(_is_vectorised, nodes)):
            return self
        return self.compiled(compile_kwargs)

    @cached_property
    @np.errstate(all="ignore")
    def _program(self) -> "_Program":
        outputs = self.outputs
        if any(hasattr(tensor.type, "dims") for tensor in ancestors(outputs, self.inputs)):
            # The operations of pymc.dims cannot run until they are lowered.
            outputs = rewrite_graph(clone_replace(outputs), include=("lower_xtensor",))
        nodes = list(toposort(outputs, blockers=self.inputs))
        leaves = {*outputs, *(source for node in nodes for source in node.inputs)}
        known = {v: v.data for v in leaves.difference(self.inputs) if isinstance(v, Constant)}
        functions = {node: _implement(node, self._most_copied) for node in nodes}
        nodes = [node for node in nodes if not _fold(node, functions[node], known)]
        last_reader = {source: node for node in nodes for source in node.inputs}
        read = {*last_reader, *outputs}.difference(self.inputs)
        steps = [
            (
                node,
                functions[node],
                [v for v in set(node.inputs) if last_reader[v] is node and v not in outputs],
            )
            for node in nodes
        ]
        constants = {tensor: known[tensor] for tensor in read if tensor in known}
        shared = [tensor for tensor in read if isinstance(tensor, SharedVariable)]
        return _Program(outputs, steps, constants, shared)

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        program = self._program
        values = program.constants | {tensor: tensor.get_value() for tensor in program.shared}
        values.update(zip(self.inputs, arguments, strict=True))
        for node, function, spent in program.steps:
            results = function(*[values[source] for source in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
            for source in spent:
                del values[source]
        return [values[output] for output in program.outputs]


class _Program(NamedTuple):
    outputs: list[Tensor]
    # Each node, its implementation, and the values that nothing reads after it.
    steps: list[tuple[Apply, Function, list[Tensor]]]
    constants: dict[Tensor, Any]
    shared: list[Tensor]


def _fold(node: Apply, function: Function, known: dict[Tensor, Any]) -> bool:
    """Compute a node once if it is small and its inputs are constants. Tell whether it was."""
    if not all(source in known for source in node.inputs) or not _is_vectorised(node):
        return False
    values = [known[source] for source in node.inputs]
    if not type(node.op).__module__.startswith("pytensor.tensor") or not node.inputs:
        return False
    if any(np.size(value) > _MOST_FOLDED for value in values):
        return False
    results = function(*values)
    if any(np.size(result) > _MOST_FOLDED for result in results):
        return False
    known.update(zip(node.outputs, results, strict=True))
    return True


def _is_vectorised(node: Apply) -> bool:
    """Tell whether a node is a call of NumPy, with no loop in Python and no random draw."""
    if isinstance(node.op, Elemwise):
        op = node.op.scalar_op
        return _formula(node) is not None or bool(getattr(op, "nfunc_spec", 0))
    if isinstance(node.op, Blockwise):
        return node.op.batch_ndim(node) == 0
    is_random = any(isinstance(source.type, RandomType) for source in node.inputs)
    return not is_random and not isinstance(node.op, HasInnerGraph)


def _formula(node: Apply) -> Callable[..., np.ndarray] | None:
    """Return the function of whole arrays that is known to do what an elementwise node does."""
    if not isinstance(node.op, Elemwise):
        return None
    if any(tensor.dtype.startswith("complex") for tensor in (*node.inputs, *node.outputs)):
        return None
    kind = type(node.op.scalar_op)
    if kind in _FORMULAS:
        return _FORMULAS[kind]
    # Among whole numbers and booleans, NumPy's rules for types are not PyTensor's.
    if kind not in _FORMULAS_OF_DOUBLES or node.outputs[0].dtype != "float64":
        return None
    formula = _FORMULAS_OF_DOUBLES[kind]
    if all(source.dtype == "float64" for source in node.inputs):
        return formula
    return lambda *values: formula(*(np.asarray(value, float) for value in values))


def _implement(node: Apply, most_copied: float) -> Function:
    op = node.op
    if isinstance(op, OpFromGraph):
        return Interpreter(op.inner_inputs, op.inner_outputs, most_copied)
    if isinstance(op, CheckParameterValue):
        return lambda value, *conditions: [value if all(conditions) else value - np.inf]
    if (formula := _formula(node)) is not None:
        dtype = np.dtype(node.outputs[0].dtype)
        return lambda *values: [np.asarray(formula(*values), dtype)]
    if type(op) is Dot and all(source.ndim for source in node.inputs):
        return lambda left, right: [np.asarray(left @ right)]
    if isinstance(op, ViewOp):
        return lambda value: [value]
    if isinstance(op, DimShuffle) and not op.drop:
        order, places = (
            op.shuffle,
            tuple(None if axis == "x" else slice(None) for axis in op.new_order),
        )
        return lambda value: [np.asarray(value).transpose(order)[*places, ...]]
    if isinstance(op, Blockwise) and isinstance(op.core_op, Cholesky):
        return partial(_cholesky, op.core_op, _python_version(node))
    if isinstance(op, Blockwise) and isinstance(op.core_op, SolveTriangular):
        return partial(_solve_triangular, op.core_op, _python_version(node))
    if isinstance(op, INDEXING_OPS) and min(node.inputs[0].ndim, node.outputs[0].ndim) >= 3:
        return partial(_pick_matrices, most_copied, _python_version(node))
    return _python_version(node)


# PyTensor would call these once for each entry, or take far longer than NumPy to set out. A test
# compares each with PyTensor's compiled result. Any other op runs its own implementation.
_FORMULAS: dict[type, Callable[..., np.ndarray]] = {
    ps.Second: lambda shaped, x: np.broadcast_arrays(shaped, x)[1].copy(),
    ps.Identity: np.copy,
    ps.Cast: np.array,
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    ps.Switch: np.where,
    ps.EQ: np.equal,
    ps.NEQ: np.not_equal,
    ps.GT: np.greater,
    ps.GE: np.greater_equal,
    ps.LT: np.less,
    ps.LE: np.less_equal,
    ps.AND: np.bitwise_and,
    ps.OR: np.bitwise_or,
}
_FORMULAS_OF_DOUBLES: dict[type, Callable[..., np.ndarray]] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *factors: reduce(np.multiply, factors),
    ps.Sub: np.subtract,
    ps.TrueDiv: np.true_divide,
    ps.Neg: np.negative,
    ps.Reciprocal: np.reciprocal,
    ps.Pow: np.power,
    ps.Sqr: np.square,
    ps.Sqrt: np.sqrt,
    ps.Abs: np.abs,
    ps.Exp: np.exp,
    ps.Expm1: np.expm1,
    ps.Log: np.log,
    ps.Log1p: np.log1p,
    ps.Tanh: np.tanh,
    ps.Softplus: lambda x: np.logaddexp(0.0, x),
    ps.Sigmoid: special.expit,
    ps.Erf: special.erf,
    ps.Erfc: special.erfc,
    ps.Erfcx: special.erfcx,
    ps.GammaLn: special.gammaln,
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
