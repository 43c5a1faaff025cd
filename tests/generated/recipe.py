"""One generated model: its PyMC form, its reference, and the features that compare them."""

import warnings

import numpy as np
import pymc as pm
from pymc.exceptions import ImputationWarning

from generated.covariances import Spelling, as_declared, covariances_of
from generated.laws import Rows
from generated.means import full_mean
from generated.scopes import Draws, Writer
from generated.unknowns import signed_features

PREFIX = "study"


class Recipe:
    """A model that can be built any number of times.

    ``refusal`` is None, or a pattern for the error that sampling must raise. ``names`` are the
    unknowns of the reference as the trace has them, and ``choices`` name the entry of each table.
    """

    def __init__(self, design):
        self.design = design
        self.choices = design.descriptions
        self.refusal = design.picked["refusal"].message
        self.has_reference = not design.has("no reference")
        self._prefix = f"{PREFIX}::" if design.has("prefix") else ""
        # One draw shows which unknowns the entries ask for.
        self._shapes = {name: value.shape[1:] for name, value in self.draw(1, 0).values.items()}
        self.names = [self._prefix + name for name in self._shapes]
        independent = [name for name in self._shapes if name in design.unknowns]
        if design.has("alone"):
            independent = ["omega"]
        self._order = design.stream("declaration").permutation(independent).tolist()

    def __str__(self):
        design = self.design
        choices = {axis: name for axis, name in self.choices.items() if name != "none"}
        if design.has("alone"):
            choices = {
                axis: choices[axis] for axis in ("refusal", "omega", "style") if axis in choices
            }
        parts = [f"{axis}: {name}" for axis, name in choices.items()]
        sizes = ("node", "unit", "row", "group", "predictor")
        parts.append(" ".join(f"{dim}s={design.sizes[dim]}" for dim in sizes))
        declared = (f"{n} ~ {design.laws[n]}" if n in design.laws else n for n in self._order)
        parts.append(f"declared: {', '.join(declared)}")
        return f"seed {design.seed}; {'; '.join(parts)}"

    def build(self):
        """Return a new ``pm.Model``."""
        design, coords = self.design, None
        if design.has("dims"):
            coords = {
                dim: [f"{dim.removesuffix('_')} {index}" for index in range(size)]
                for dim, size in design.sizes.items()
            }
        with pm.Model(coords=coords) as model, warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            if design.has("prefix"):
                with pm.Model(PREFIX):
                    self._write(Writer(design))
            else:
                self._write(Writer(design))
        return model

    def reference(self, count, seed=0):
        """Return ``count`` draws of every unknown by name, and their log importance weights.

        The missing cells are drawn given the others. Rows that a transform confines are drawn
        where it allows them, and the weights make up for that.
        """
        if not self.has_reference:
            raise ValueError(f"There is no reference for {self}.")
        d = self.draw(count, seed)
        return {self._prefix + name: value for name, value in d.values.items()}, d.log_weights

    def features(self, draws):
        """Return bounded features on a last axis, of a reference or of a posterior group."""
        return np.concatenate(list(self.features_by_name(draws).values()), axis=-1, dtype=float)

    def features_by_name(self, draws):
        features = {}
        for name, shape in self._shapes.items():
            values = np.asarray(draws[self._prefix + name])
            values = values.reshape(*values.shape[: values.ndim - len(shape)], -1)
            if name in self.design.unknowns:
                described = self.design.unknowns[name].features(self.design, name, values)
            else:
                described = signed_features(values)
            features[self._prefix + name] = described
        return features

    def _write(self, m):
        for name in self._order:
            m[name]  # asking for an unknown declares it
        if not self.design.has("alone"):
            self._write_data(m)
        if self.refusal is not None:
            self.design.picked["refusal"].write(m)

    def _write_data(self, m):
        design, picked, matrix = self.design, self.design.picked, None
        mean = picked["mean"].write(m)
        if mean is not None:
            mean = m.named("mu", mean)
        if not design.has("no matrix"):
            matrix = picked["covariance"].write(m, picked["arrangement"].write(m))
            forms = {key: form for key, form in matrix._asdict().items() if form is not None}
            matrix = Spelling(**{key: m.named(key, form) for key, form in forms.items()})
        if design.has("latent"):
            inside = None if design.has("mean outside") else mean
            rows = picked["link"].write(m, picked["layer"].write(m, inside, matrix))
            if design.has("mean outside") and mean is not None:
                rows = mean + rows
            mean = m.named("eta", rows)
            matrix = picked["errors"].write(m) if design.has("errors") else None
        picked["observation"].write(m, mean, matrix, self._data_arguments(m))
        if design.beside is not None:
            argument = as_declared(m, design.beside).argument()
            mu = np.zeros(design.sizes["node"])
            pm.MvNormal("beside", mu, **argument, observed=design.fixed("extra_rows"))

    def _data_arguments(self, m):
        design = self.design
        dims = design.written_dims(("row", "column"))
        y, gaps = (table.reshape(design.shape(*dims)) for table in (design.y, design.gaps))
        if not gaps.any():
            arguments = {"observed": m.data("y_data", y)}
        elif y.dtype == float:
            arguments = {"observed": np.where(gaps, np.nan, y)}
        else:
            # PyMC reads NaN among counts in the same way, but warns as it casts them.
            arguments = {"observed": np.ma.masked_array(y, gaps)}
        if design.has("dims"):
            arguments["dims"] = dims
        return arguments

    def draw(self, count, seed):
        """Return the `Draws` of the NumPy side, which follows `_write_data` step by step."""
        design, picked, sigma = self.design, self.design.picked, None
        d = Draws(design, count, seed)
        mean = picked["mean"].compute(d)
        if not design.has("no matrix"):
            sigma = picked["covariance"].compute(d, picked["arrangement"].compute(d))
        if design.has("latent"):
            inside = 0.0 if design.has("mean outside") else mean
            rows = picked["link"].compute(d, picked["layer"].compute(d, inside, sigma))
            mean = mean + rows if design.has("mean outside") else rows
            sigma = picked["errors"].compute(d) if design.has("errors") else None
        picked["observation"].compute(d, full_mean(d, mean, "row"), sigma, design.y, design.gaps)
        if design.beside is not None:
            law = Rows(0.0, covariances_of(d, design.beside))
            d.log_weights += law.log_density(design.fixed("extra_rows")).sum(axis=1)
        return d
