"""One graph prior of a model, as the samplers see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.steps.inputs import Inputs, by_index
from pymc_graphs.steps.likelihoods.total import Likelihood


def stacked(parts: Sequence[np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
    """Lay out an array for each matrix of a batch. A lone one is returned without a copy."""
    return np.reshape(parts, batch + parts[0].shape) if batch else parts[0]


def flat_stack(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join matrices and batches of them along one axis."""
    return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])


class MatrixVariable:
    """A matrix or a batch of them: its place in the point, its parameters and its likelihood."""

    def __init__(
        self, model: Any, rv: Tensor, point: Point, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self.name, self.op, self.key = rv.name, rv.owner.op, model.rvs_to_values[rv].name
        self.kind, self.transform = self.op.kind, model.rvs_to_transforms[rv]
        self.batch, self.p = rv.type.shape[:-2], rv.type.shape[-1]
        self.indices = list(np.ndindex(self.batch))
        self.parameters = Inputs(model, self.op.named_parameters(rv.owner), compile_kwargs)
        self.likelihood = Likelihood(model, rv, self.kind, point, compile_kwargs)

    def values(self, point: Point) -> list[Point]:
        """Return the parameters of each matrix."""
        return by_index(self.op, self.parameters(point), self.batch)

    def fixed_values(self) -> list[Point]:
        return by_index(self.op, self.parameters.fixed, self.batch)

    def label(self, i: int) -> str:
        """Name the ``i``-th matrix in a message."""
        return f"{self.name}{list(self.indices[i]) or ''}"

    def require_transform(self, kind: type) -> None:
        if self.transform is not None and not isinstance(self.transform, kind):
            raise ValueError(f"{self.name!r} cannot have a transform of your own. Leave it out.")
