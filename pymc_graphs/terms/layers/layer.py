"""Latent rows whose users' density is a sum over those rows.

Both spellings are read as residuals. For standard normals times a root, the point gets back the
normals that give those residuals under its own matrix.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.conjugate.term import Term
from pymc_graphs.terms.inputs import ForwardDraw, Inputs
from pymc_graphs.terms.layers.density import Density
from pymc_graphs.terms.layers.spellings import Rows


class LayerTerm(Term):
    """The residuals of latent rows that the matrix's step moves."""

    is_latent = True


@dataclass(frozen=True)
class Layer:
    rows: Rows
    term: LayerTerm
    # The rows' ``mean`` if they are centred, and otherwise their ``root``.
    frame: Inputs
    # The variables and potentials that depend on the rows, and among them the missing data. Those
    # are integrated out, and drawn from their own law at the end of a draw.
    users: list[Tensor]
    missing: dict[Tensor, ForwardDraw]
    # Small parameters that only the rows and their users depend on.
    companions: list[Tensor]
    # That of the users that are not missing, and of the companions.
    density: Density

    @property
    def latents(self) -> list[Tensor]:
        return [self.rows.variable, *self.missing]

    @property
    def covered(self) -> list[Tensor]:
        """The dependents of the matrix that the layer answers for."""
        return [self.rows.variable, *self.users]

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        return replace(
            self,
            term=self.term.compiled(compile_kwargs),
            frame=self.frame.compiled(compile_kwargs),
            density=self.density.compiled(compile_kwargs),
        )

    def read(self, point: Point) -> Array:
        """Return the residuals at a point, as flat rows."""
        frame, value = self.frame(point), np.asarray(point[self.term.name], float)
        if "root" in frame:
            white = value.T if self.rows.white_flipped else value
            residuals = white @ frame["root"].T
        else:
            residuals = value - frame["mean"]
        return np.ascontiguousarray(residuals.reshape(-1, self.term.p))

    def write(self, point: Point, residuals: Array) -> None:
        """Set the variable so that it has these residuals, given the rest of the point."""
        frame, residuals = self.frame(point), residuals.reshape(self.density.shape)
        if "root" in frame:
            columns = np.linalg.solve(frame["root"], residuals.T)
            value = columns if self.rows.white_flipped else columns.T
        else:
            value = residuals + frame["mean"]
        point[self.term.name] = np.array(value, point[self.term.name].dtype, order="C")
