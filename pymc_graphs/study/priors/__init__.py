"""The values of ``prior``, each with the default hyperpriors of `learn_graph`."""

from pymc_graphs.study.priors.adaptive_lasso import AdaptiveLassoPrior
from pymc_graphs.study.priors.gwishart import GWishartPrior
from pymc_graphs.study.priors.horseshoe import HorseshoePrior
from pymc_graphs.study.priors.lasso import LassoPrior
from pymc_graphs.study.priors.spike_slab import SpikeSlabPrior
from pymc_graphs.study.study import Prior

_ENTRIES = (SpikeSlabPrior(), GWishartPrior(), LassoPrior(), AdaptiveLassoPrior(), HorseshoePrior())
PRIORS: dict[str, Prior] = {prior.name: prior for prior in _ENTRIES}


def priors_with_edges() -> list[str]:
    return [name for name, prior in PRIORS.items() if prior.has_edges]
