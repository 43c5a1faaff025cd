"""The parts of PyMC that we rely on and that it does not document. No other module imports them.

A release of PyMC may move any of these, so the list below says what each is for.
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
    "CallbackDraw",  # calling a callback as pm.sample does
    "CheckParameterValue",  # checking the parameters of latent rows cell by cell
    "IntervalTransform",  # reading the point of a truncated slab variance
    "MvStudentTRV",  # recognising Student t rows
    "NDArray",  # calling a callback as pm.sample does
    "PartialObservedRV",  # recognising a table with missing cells
    "PopulationArrayStepShared",  # refusing steps that tie the chains together
    "PrecisionMvNormalRV",  # the density of observed cells, which PyMC rewrites to this
    "StepMethodState",  # sampling_state
    "TruncatedRV",  # recognising a truncated slab variance
    "assign_step_methods",  # giving the other variables PyMC's own steps
    "dataclass_state",  # sampling_state
    "default_transforms",  # registering the priors' transforms
    "flatten_steps",  # finding our steps among the others
    "get_default_varnames",  # choosing what to store
    "get_random_generator",  # seeding a step
    "get_value_vars_from_user_vars",  # reading a step's variables
    "instantiate_steppers",  # giving the other variables PyMC's own steps
    "log_densities",  # registering the continuous priors' logp
    "make_initial_point_fns_per_chain",  # starting chains from initvals
    "replace_rvs_by_values",  # the logp of a potential, given a plain matrix
    "rewrite_pregrad",  # a stable gradient of PyMC's logp
    "rv_size_is_none",  # the coefficients' support point
    "specialization_ir_rewrites_db",  # a cheap logp for rows with scales of their own
    "support_points",  # registering the continuous priors' start
    "transformed_conditional_logp",  # the logp of a variable, given a plain matrix
]
