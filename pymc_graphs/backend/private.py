"""The parts of PyMC that we rely on and that it does not document. No other module imports them.

A release of PyMC may move any of these, and ``tests/test_private_parts.py`` says what each is for.
"""

from pymc.backends.ndarray import NDArray
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.distribution import _support_point as support_points
from pymc.distributions.multivariate import MvStudentTRV, PrecisionMvNormalRV
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform as default_transforms
from pymc.distributions.truncated import TruncatedRV
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.logprob.abstract import _logprob as log_densities
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.rewriting import specialization_ir_rewrites_db
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.sampling.parallel import Draw as CallbackDraw
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import StepMethodState, flatten_steps
from pymc.step_methods.state import dataclass_state
from pymc.util import get_default_varnames, get_random_generator, get_value_vars_from_user_vars

__all__ = [
    "CallbackDraw",
    "CheckParameterValue",
    "IntervalTransform",
    "MvStudentTRV",
    "NDArray",
    "PartialObservedRV",
    "PopulationArrayStepShared",
    "PrecisionMvNormalRV",
    "StepMethodState",
    "TruncatedRV",
    "assign_step_methods",
    "dataclass_state",
    "default_transforms",
    "flatten_steps",
    "get_default_varnames",
    "get_random_generator",
    "get_value_vars_from_user_vars",
    "instantiate_steppers",
    "log_densities",
    "make_initial_point_fns_per_chain",
    "replace_rvs_by_values",
    "rewrite_pregrad",
    "rv_size_is_none",
    "specialization_ir_rewrites_db",
    "support_points",
    "transformed_conditional_logp",
]
