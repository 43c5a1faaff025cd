"""The values of ``likelihood``."""

from pymc_graphs.study.likelihoods.copula import Copula
from pymc_graphs.study.likelihoods.normal import Normal
from pymc_graphs.study.likelihoods.poisson import Poisson
from pymc_graphs.study.likelihoods.student_t import StudentT
from pymc_graphs.study.study import Likelihood

_ENTRIES = (Normal(), StudentT(), Copula(), Poisson())
LIKELIHOODS: dict[str, Likelihood] = {likelihood.name: likelihood for likelihood in _ENTRIES}
