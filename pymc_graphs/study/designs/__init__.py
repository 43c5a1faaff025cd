"""The arguments that describe the rows."""

from pymc_graphs.study.designs.by import By
from pymc_graphs.study.designs.covariates import Covariates
from pymc_graphs.study.designs.exposure import Exposure
from pymc_graphs.study.designs.matrix import Matrix
from pymc_graphs.study.designs.subject import Subject
from pymc_graphs.study.designs.time import Time
from pymc_graphs.study.designs.trend import Trend
from pymc_graphs.study.designs.weights import Weights
from pymc_graphs.study.study import Design

# Each stage visits the designs in this order, so one may build on those before it.
_ENTRIES = (Exposure(), By(), Covariates(), Trend(), Subject(), Time(), Weights(), Matrix())
DESIGNS: dict[str, Design] = {design.name: design for design in _ENTRIES}
