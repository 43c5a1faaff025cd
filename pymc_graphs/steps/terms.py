"""The conjugate likelihood terms, each reduced to a count ``n`` and a scatter matrix ``S``.

A term contributes ``n/2 log|K| - tr(S K)/2`` to the log density, where ``K`` is the graph prior's
matrix if that is a precision, and its inverse if it is a covariance.
"""

from typing import Any

import numpy as np

from pymc_graphs._checks import check_finite, check_scatter
from pymc_graphs._symbolic import Tensor
from pymc_graphs.kernels.jit import Array
from pymc_graphs.steps.forms import Form, node_scales
from pymc_graphs.steps.inputs import Inputs, Point
from pymc_graphs.steps.misfit import warn_if_off_centre

Statistics = tuple[float, Array]


class Term:
    """One variable, whose precision is ``form`` applied to the graph prior's matrix."""

    def __init__(
        self,
        name: str,
        prior: Tensor,
        form: Form,
        tensors: dict[str, Tensor],
        model: Any,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.name, self.p = name, prior.type.shape[-1]
        self._powers = {f"factor {i}": power for i, (_, power) in enumerate(form.factors)}
        tensors = tensors | dict(zip(self._powers, (f for f, _ in form.factors), strict=True))
        self._choice = None
        if form.choice is not None:
            tensors["index"], *self._choice = form.choice
        self.inputs = Inputs(model, tensors, compile_kwargs)
        self._cached: Any = None
        self._set_up(model, prior, form, tensors)

    def _set_up(self, model: Any, prior: Tensor, form: Form, tensors: dict[str, Tensor]) -> None:
        """Finish construction, or raise `Unsupported`."""

    def refresh(self) -> None:
        """Read the data again, and check it."""
        self.inputs.refresh()
        self._cached = None
        for key, value in self.inputs.fixed.items():
            check_finite(f"The {key} of {self.name!r}", value)

    def statistics(self, values: Point) -> Statistics:
        """Return ``(n, S)`` for these values of the inputs."""
        raise NotImplementedError

    def data_statistics(self, values: Point, any_scale: bool) -> Statistics | None:
        """Return ``(n, S)`` as far as the data alone fix it, for checks before sampling.

        With ``any_scale``, random factors are taken at their values, which keeps the rank.
        """
        return None if self._unknown(any_scale) else self.statistics(values)

    def check_data(self, values: Point) -> None:
        """Warn if the data do not suit the term."""

    def is_degenerate(self, values: Point) -> bool:
        """Tell whether the term's rows are latent and lie in a subspace, as at PyMC's start."""
        if "data" not in self.inputs.random:
            return False
        n, scatter = self.statistics(values)
        return check_scatter(self.name, scatter, n) < min(n, self.p)

    def degrees_of_freedom(self, values: Point) -> float:
        """Return the rows' Student t ``nu``: infinity if normal, NaN if no one number says it."""
        nu = np.unique(values.get("nu", np.inf))
        return float(nu[0]) if len(nu) == 1 and not self._powers else np.nan

    @property
    def has_hidden_size(self) -> bool:
        """Whether the size of the residuals is unknown before sampling, and no scale absorbs it."""
        random = self.inputs.random
        return bool(random & {"data", "mean"}) and random.isdisjoint(self._powers)

    def _unknown(self, any_scale: bool) -> set[str]:
        return self.inputs.random - set(self._powers if any_scale else ())

    def _scales(self, values: Point) -> Array:
        return node_scales([(values[key], power) for key, power in self._powers.items()])

    def _chosen(self, values: Point) -> Any:
        if self._choice is None:
            return True
        position, count = self._choice
        return values["index"] % count == position


class ScatterTerm(Term):
    """A `ScatterMatrix`."""

    def refresh(self) -> None:
        super().refresh()
        fixed = self.inputs.fixed
        check_scatter(f"The data of {self.name!r}", fixed["data"], float(fixed["n"]), self.p)

    def statistics(self, values: Point) -> Statistics:
        scales, chosen = self._scales(values), float(self._chosen(values))
        scatter = 0.5 * (values["data"] + values["data"].T) * np.outer(scales, scales)
        return chosen * float(values["n"]), chosen * scatter


class NormalTerm(Term):
    """The rows of a ``pm.MvNormal``, observed or latent."""

    def statistics(self, values: Point) -> Statistics:
        data, mean, scales = self._data(values), values["mean"], self._scales(values)
        rows_alike = self._choice is None and mean.ndim <= 1 and scales.ndim <= 1
        if rows_alike and "data" not in self.inputs.random and data.size:
            # Moments of the data spare a pass over the rows in every draw.
            if self._cached is None:
                rows = data.reshape(-1, self.p)
                centred = rows - rows.mean(axis=0)
                self._cached = len(rows), rows.mean(axis=0), centred.T @ centred
            n, centre, scatter = self._cached
            scatter = scatter + n * np.outer(centre - mean, centre - mean)
            return float(n), scatter * np.outer(scales, scales)
        rows = self._residuals(values)
        return float(len(rows)), rows.T @ rows

    def data_statistics(self, values: Point, any_scale: bool) -> Statistics | None:
        if self._unknown(any_scale) != {"mean"}:
            return super().data_statistics(values, any_scale)
        rows = self._residuals(values)
        if len(rows) < 2:
            return None
        rows = rows - rows.mean(axis=0)
        return len(rows) - 1.0, rows.T @ rows

    def check_data(self, values: Point) -> None:
        if not self.inputs.random & {"data", "observed", "mean", "index"}:
            rows = self._data(values) - values["mean"]
            rows = np.where(values["mask"], np.nan, rows) if "mask" in values else rows
            warn_if_off_centre(
                self.name, rows[np.broadcast_to(self._chosen(values), rows.shape[:-1])]
            )

    def _data(self, values: Point) -> Array:
        data = values["data"]
        if data.shape[-1] != self.p:
            raise ValueError(
                f"{self.name!r} has {data.shape[-1]} columns, but its graph prior has {self.p} "
                "nodes. Put the variables in columns and the observations in rows."
            )
        return data

    def _residuals(self, values: Point) -> Array:
        """Return the rows that use this matrix, centred and rescaled to have it as precision."""
        rows = (self._data(values) - values["mean"]) * self._scales(values)
        if self._choice is not None:
            return rows[np.broadcast_to(self._chosen(values), rows.shape[:-1])]
        return rows.reshape(-1, self.p)
