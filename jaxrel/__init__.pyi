from . import catalog as catalog
from . import plot as plot
from .design.constraint import Constraint as Constraint
from .design.rbdo import rbdo as rbdo
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import ModelError as ModelError
from .errors import PrecisionWarning as PrecisionWarning
from .estimators.active.ak_mcs import ak_mcs as ak_mcs
from .estimators.active.meta_is import meta_is as meta_is
from .estimators.active.quantile import quantile as quantile
from .estimators.approximation.form import form as form
from .estimators.approximation.importance_sampling import importance_sampling as importance_sampling
from .estimators.approximation.line_sampling import line_sampling as line_sampling
from .estimators.approximation.multi_form import multi_form as multi_form
from .estimators.approximation.quadratic_form import (
    quadratic_form_probability as quadratic_form_probability,
)
from .estimators.approximation.sorm import sorm as sorm
from .estimators.estimate import estimate as estimate
from .estimators.simulation.cross_entropy import cross_entropy as cross_entropy
from .estimators.simulation.monte_carlo import monte_carlo as monte_carlo
from .estimators.simulation.sis import sis as sis
from .estimators.simulation.subset import subset as subset
from .gradients.sensitivity import sensitivity as sensitivity
from .inputs import GEV as GEV
from .inputs import Beta as Beta
from .inputs import ClaytonCopula as ClaytonCopula
from .inputs import Exponential as Exponential
from .inputs import FrankCopula as FrankCopula
from .inputs import Frechet as Frechet
from .inputs import Gamma as Gamma
from .inputs import GaussianCopula as GaussianCopula
from .inputs import Gumbel as Gumbel
from .inputs import GumbelCopula as GumbelCopula
from .inputs import GumbelMin as GumbelMin
from .inputs import Inputs as Inputs
from .inputs import Logistic as Logistic
from .inputs import LogNormal as LogNormal
from .inputs import Marginal as Marginal
from .inputs import Normal as Normal
from .inputs import RandomField as RandomField
from .inputs import Rayleigh as Rayleigh
from .inputs import Student as Student
from .inputs import StudentCopula as StudentCopula
from .inputs import Triangular as Triangular
from .inputs import Truncated as Truncated
from .inputs import Uniform as Uniform
from .inputs import Weibull as Weibull
from .model.black_box.box import BlackBox as BlackBox
from .model.black_box.stored_runs import load_runs as load_runs
from .model.problem import Problem as Problem
from .result import Result as Result
from .status import Status as Status
from .surrogates import kriging as kriging
from .surrogates import pck as pck

__version__: str
