"""What the two sides of an entry are given. Both create an unknown when it is first asked for."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


class Writer:
    """The PyMC side, which the tables call ``m``. It works inside a model's context."""

    def __init__(self, design):
        self.design = design
        self.variables = {}
        self.containers = {}

    def __getitem__(self, name):
        if name not in self.variables:
            self.variables |= self.design.unknowns[name].declare(self, name)
        return self.variables[name]

    def extent(self, *dims):
        """Return the argument that gives a variable these dimensions."""
        dims = self.design.written_dims(dims)
        if not dims:
            return {}
        if self.design.has("dims"):
            return {"dims": dims}
        return {"shape": self.design.shape(*dims)}

    def data(self, name, array):
        """Return the array, as ``pm.Data`` if the model uses that."""
        if not self.design.has("pm.Data"):
            return array
        if name not in self.containers:
            self.containers[name] = pm.Data(name, array)
        return self.containers[name]

    def fixed(self, name):
        return pt.as_tensor_variable(self.data(name, self.design.fixed(name)))

    def named(self, name, tensor):
        """Return the tensor, as a ``pm.Deterministic`` if the model uses those."""
        if self.design.has("pm.Deterministic"):
            return pm.Deterministic(name, pt.as_tensor_variable(tensor))
        return tensor


class Draws:
    """The NumPy side, which the tables call ``d``. Every unknown has a leading axis of draws.

    A mean broadcasts to (draw, row, column), and a covariance to (draw, unit, column, column).
    """

    def __init__(self, design, count, seed):
        self.design = design
        self.count = count
        self.rng = np.random.default_rng(seed)
        self.values = {}
        self.log_weights = np.zeros(count)
        # The density with which the latent rows and the missing cells were drawn.
        self.log_proposal = np.zeros(count)

    def __getitem__(self, name):
        if name not in self.values:
            self.values |= self.design.unknowns[name].draw(self, name)
        return self.values[name]

    def fixed(self, name):
        return self.design.fixed(name)

    def scalar(self, name, axes=2):
        """Return a scalar unknown with this many further axes of length 1."""
        return self[name].reshape(-1, *[1] * axes)

    def table(self, name):
        """Return an unknown as (draw, row, column), also where it is declared as a vector."""
        return self[name].reshape(self.count, -1, self[name].shape[-1])
