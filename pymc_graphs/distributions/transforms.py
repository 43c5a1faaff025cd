"""Maps from constrained matrices to vectors, for NUTS, ADVI and ``find_MAP``."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.raise_op import CheckAndRaise

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.parameters import checked_cholesky, index_tensors


class PositiveDefinite(Transform):
    """The symbolic twin of `pymc_graphs.kernels.numerics.packing`."""

    name = "cholesky"
    ndim_supp = 2

    def __init__(self, p: int) -> None:
        self.p = p
        self._diagonal = np.cumsum(np.arange(1, p + 1)) - 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        factor, valid = checked_cholesky(value)
        message = "initval must be a symmetric positive definite matrix. Mend it or leave it out."
        factor = CheckAndRaise(ValueError, message)(factor, pt.all(valid))
        sizes = pt.diagonal(factor, axis1=-2, axis2=-1)
        rows, columns = index_tensors(np.tril_indices(self.p))
        packed = (factor / sizes[..., None])[..., rows, columns]
        return pt.set_subtensor(packed[..., self._diagonal], pt.log(sizes))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rows, columns = index_tensors(np.tril_indices(self.p))
        unit = pt.zeros((*value.shape[:-1], self.p, self.p))
        unit = pt.set_subtensor(unit[..., rows, columns], value)
        nodes = np.arange(self.p)
        unit = pt.set_subtensor(unit[..., nodes, nodes], 1.0)
        factor = unit * pt.exp(value[..., self._diagonal, None])
        matrix = factor @ factor.mT
        # A general matrix product is symmetric only up to rounding.
        return 0.5 * (matrix + matrix.mT)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.p * np.log(2.0) + (self.p + 1) * value[..., self._diagonal].sum(axis=-1)


class FreeEntries(Transform):
    """The diagonal and the edges of a matrix on a known graph. Its zeros stay exact."""

    name = "free"
    ndim_supp = 2

    def __init__(self, adjacent: np.ndarray) -> None:
        self.free = adjacent | np.eye(len(adjacent), dtype=bool)
        self.rows, self.columns = np.nonzero(np.tril(self.free))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        valid = pt.all(checked_cholesky(value)[1]) & pt.all(self.free | pt.eq(value, 0))
        message = "initval must be symmetric, positive definite, and 0 where the graph has no edge."
        rows, columns = index_tensors((self.rows, self.columns))
        return CheckAndRaise(ValueError, message)(value, valid)[..., rows, columns]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rows, columns = index_tensors((self.rows, self.columns))
        matrix = pt.zeros((*value.shape[:-1], *self.free.shape))
        matrix = pt.set_subtensor(matrix[..., rows, columns], value)
        return pt.set_subtensor(matrix[..., columns, rows], value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value[..., 0])
