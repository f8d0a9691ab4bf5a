"""The names that a saved file gives to jaxrel's classes and their fields. They never change.

When a class moves, change its place here. When a field is renamed, enter it in `RENAMED`. A new
field needs a default, since older files lack it.
"""

import importlib

PLACES = {
    # Inputs
    "inputs": "jaxrel.inputs.joint:Inputs",
    "input_layout": "jaxrel.inputs.layout:Layout",
    "input_entry": "jaxrel.inputs.layout:Entry",
    "random_field": "jaxrel.inputs.fields.random_field:RandomField",
    "nataf": "jaxrel.inputs.dependence.nataf:Nataf",
    "gaussian_copula": "jaxrel.inputs.dependence.elliptical:GaussianCopula",
    "student_copula": "jaxrel.inputs.dependence.elliptical:StudentCopula",
    "clayton_copula": "jaxrel.inputs.dependence.archimedean:ClaytonCopula",
    "gumbel_copula": "jaxrel.inputs.dependence.archimedean:GumbelCopula",
    "frank_copula": "jaxrel.inputs.dependence.archimedean:FrankCopula",
    # Marginals
    "normal": "jaxrel.inputs.marginals.unbounded:Normal",
    "gumbel": "jaxrel.inputs.marginals.unbounded:Gumbel",
    "gumbel_min": "jaxrel.inputs.marginals.unbounded:GumbelMin",
    "logistic": "jaxrel.inputs.marginals.unbounded:Logistic",
    "student": "jaxrel.inputs.marginals.unbounded:Student",
    "gev": "jaxrel.inputs.marginals.unbounded:GEV",
    "generalized_pareto": "jaxrel.inputs.marginals.unbounded:GeneralizedPareto",
    "lognormal": "jaxrel.inputs.marginals.positive:LogNormal",
    "gamma": "jaxrel.inputs.marginals.positive:Gamma",
    "weibull": "jaxrel.inputs.marginals.positive:Weibull",
    "frechet": "jaxrel.inputs.marginals.positive:Frechet",
    "exponential": "jaxrel.inputs.marginals.positive:Exponential",
    "rayleigh": "jaxrel.inputs.marginals.positive:Rayleigh",
    "uniform": "jaxrel.inputs.marginals.bounded:Uniform",
    "triangular": "jaxrel.inputs.marginals.bounded:Triangular",
    "beta": "jaxrel.inputs.marginals.bounded:Beta",
    "discrete": "jaxrel.inputs.marginals.discrete:Discrete",
    "poisson": "jaxrel.inputs.marginals.discrete:Poisson",
    "binomial": "jaxrel.inputs.marginals.discrete:Binomial",
    "bernoulli": "jaxrel.inputs.marginals.discrete:Bernoulli",
    "tabulated": "jaxrel.inputs.adapters.tabulated:Tabulated",
    "truncated": "jaxrel.inputs.truncated:Truncated",
    "adapted_truncated": "jaxrel.inputs.marginals.truncation:Truncation",
    "mixture": "jaxrel.inputs.mixture:Mixture",
    "atom": "jaxrel.inputs.mixture:Atom",
    "maximum": "jaxrel.inputs.extremes:Maximum",
    "minimum": "jaxrel.inputs.extremes:Minimum",
    "predictive": "jaxrel.inputs.fitting.predictive:Predictive",
    "model_average": "jaxrel.inputs.fitting.model_average:ModelAverage",
    # Results
    "result": "jaxrel.result:Result",
    "simulation_result": "jaxrel.sampling.history:SimulationResult",
    "monte_carlo_result": "jaxrel.methods.monte_carlo:MonteCarloResult",
    "sis_result": "jaxrel.methods.sis:SisResult",
    "subspace_result": "jaxrel.methods.subspace_sampling:SubspaceResult",
    "estimate_result": "jaxrel.methods.choices:Estimate",
    "design_point_result": "jaxrel.search.results:DesignPointResult",
    "form_result": "jaxrel.methods.approximation:Approximation",
    "sorm_result": "jaxrel.methods.sorm:SormResult",
    "meta_is_result": "jaxrel.active.results:MetaISResult",
    "ak_mcs_result": "jaxrel.active.results:ActiveResult",
    "quantile_result": "jaxrel.active.results:QuantileResult",
    "rbdo_result": "jaxrel.design.result:DesignResult",
    "pf_bounds": "jaxrel.design.bounds:PfBounds",
    "partial_factors": "jaxrel.design.factors:PartialFactors",
    "sensitivity": "jaxrel.gradients.table:Sensitivity",
    "curve": "jaxrel.questions.curve:Curve",
    "lifetime": "jaxrel.questions.nested:Lifetime",
    "inverse_form_result": "jaxrel.questions.return_period:InverseFormResult",
    "sobol_indices": "jaxrel.questions.sobol:SobolIndices",
    "update_result": "jaxrel.questions.update:Updated",
    # Parts of results
    "tally": "jaxrel.runtime.tally:Tally",
    "failure_sample": "jaxrel.result:FailureSample",
    "at_least": "jaxrel.model.systems:AtLeast",
    "level_history": "jaxrel.sampling.history:History",
    "refinement_history": "jaxrel.active.stopping:Steps",
    "design_history": "jaxrel.design.result:DesignHistory",
    "design_points": "jaxrel.search.design_points:DesignPoints",
    "posterior": "jaxrel.questions.update:Posterior",
    # Surrogates
    "kriging": "jaxrel.surrogates.kriging:Kriging",
    "pc_kriging": "jaxrel.surrogates.pck:PCKriging",
    "limit_state_surrogate": "jaxrel.surrogates.limit_state:LimitStateSurrogate",
    "regression": "jaxrel.surrogates.limit_state:Regression",
    "foreign_regression": "jaxrel.surrogates.limit_state:Foreign",
    "gaussian_process": "jaxrel.surrogates.process:Process",
    "surrogate_runs": "jaxrel.surrogates.process:Runs",
    "leave_one_out": "jaxrel.surrogates.process:LeaveOneOut",
    "planes": "jaxrel.surrogates.max_affine:Planes",
    "local_errors": "jaxrel.surrogates.local_errors:LocalErrors",
    "hidden_mode": "jaxrel.surrogates.modes:Mode",
    "half_space": "jaxrel.surrogates.half_space:HalfSpace",
    "undefined_boundary": "jaxrel.surrogates.boundary:Boundary",
    "output_warp": "jaxrel.surrogates.warps:Warp",
    "kernel_sites": "jaxrel.surrogates.kernels:Sites",
    "squared_exponential": "jaxrel.surrogates.kernels:SquaredExponential",
    "matern32": "jaxrel.surrogates.kernels:Matern32",
    "matern52": "jaxrel.surrogates.kernels:Matern52",
    "polynomial_trend": "jaxrel.surrogates.trends:Polynomial",
    "chaos_trend": "jaxrel.surrogates.polynomials:Chaos",
    "automatic_kriging_options": "jaxrel.surrogates.automatic:AutomaticKriging",
    "max_affine_options": "jaxrel.surrogates.max_affine:MaxAffine",
    "sparse_chaos_options": "jaxrel.surrogates.pck:SparseChaos",
}

RENAMED: dict[str, dict[str, str]] = {}
"""For a tag, the name in a file of each field that has since been given another in the code."""

_TAGS = {place: tag for tag, place in PLACES.items()}


def place_of(kind: type) -> str:
    """Where a class is defined today."""
    return f"{kind.__module__}:{kind.__qualname__}"


def class_at(place: str) -> type:
    """The inverse of `place_of`."""
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(module), name)


def tag_of(kind: type) -> str | None:
    """None for a class that no file holds."""
    return _TAGS.get(place_of(kind))


def stored_name(tag: str, field: str) -> str:
    """A field's name in a file, which does not say whether the code keeps it private."""
    return RENAMED.get(tag, {}).get(field, field.lstrip("_"))
