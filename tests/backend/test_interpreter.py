"""The interpreter gives what PyTensor's compiled functions give."""

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise

from pymc_graphs.backend import interpreter
from pymc_graphs.backend.interpreter import Interpreter

VALUES = np.array([-800.0, -2.5, -1.0, -1e-9, 0.0, 0.3, 1.0, 4.0, 800.0])


def test_each_formula_agrees_with_its_op():
    x, y, z = inputs = pt.dvectors("x", "y", "z")
    special = {ps.Cast: x.astype("int64"), ps.AND: (x > 0) & (y > 0), ps.OR: (x > 0) | (y > 0)}
    outputs = list(special.values())
    for kind in sorted(
        {*interpreter._FORMULAS, *interpreter._FORMULAS_OF_DOUBLES} - {*special}, key=str
    ):
        ops = (op for op in (*vars(ps.basic).values(), *vars(ps.math).values()) if type(op) is kind)
        op = next(ops)
        outputs.append(Elemwise(op)(*inputs[: op.nin if op.nin > 0 else 3]))
    grid = [axis.ravel() for axis in np.meshgrid(VALUES, VALUES, VALUES)]
    mode = pytensor.compile.get_default_mode().clone(optimizer="minimum_compile")
    with np.errstate(all="ignore"):
        compiled = pytensor.function([x, y, z], outputs, mode=mode)(*grid)
        interpreted = Interpreter(inputs, outputs)(*grid)
    for output, found, expected in zip(outputs, interpreted, compiled, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-300, err_msg=str(output))


def test_imaginary_parts_are_kept():
    matrix = pt.dmatrix()
    radius = abs(pt.linalg.eig(matrix)[0]).max()
    rotation = np.array([[0.1, -0.99], [0.99, 0.1]])
    (found,) = Interpreter([matrix], [radius])(rotation)
    np.testing.assert_allclose(found, np.hypot(0.1, 0.99))
