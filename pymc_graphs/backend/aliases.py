"""Names for the kinds of value that no one class describes."""

from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

# A variable of a PyTensor graph, random or not.
Tensor: TypeAlias = Variable
# What PyMC takes as a parameter: a number, an array, a labelled array or a tensor.
TensorLike: TypeAlias = Any
# The values of a model's free variables in their unconstrained form, or of other tensors, by name.
Point: TypeAlias = dict[str, np.ndarray]
# The ``compile_kwargs`` of ``pm.sample``.
CompileOptions: TypeAlias = dict[str, Any] | None
# The result of ``pm.sample``: an ``InferenceData`` on PyMC 5, and a ``DataTree`` on PyMC 6.
Trace: TypeAlias = Any
# A NumPy, pandas, polars or xarray table.
TableLike: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | None
