"""Turn the JSON of a saved file of format 1 into that of format 2.

This file is frozen. Its names are those that the classes had when format 1 was written, and it
imports none of them.
"""

from typing import Any

_TAGS = {
    "jaxrel.inputs.joint:Inputs": "inputs",
    "jaxrel.inputs.layout:Layout": "input_layout",
    "jaxrel.inputs.layout:Entry": "input_entry",
    "jaxrel.inputs.fields.random_field:RandomField": "random_field",
    "jaxrel.inputs.dependence.nataf:Nataf": "nataf",
    "jaxrel.inputs.dependence.elliptical:GaussianCopula": "gaussian_copula",
    "jaxrel.inputs.dependence.elliptical:StudentCopula": "student_copula",
    "jaxrel.inputs.dependence.archimedean:ClaytonCopula": "clayton_copula",
    "jaxrel.inputs.dependence.archimedean:GumbelCopula": "gumbel_copula",
    "jaxrel.inputs.dependence.archimedean:FrankCopula": "frank_copula",
    "jaxrel.inputs.marginals.unbounded:Normal": "normal",
    "jaxrel.inputs.marginals.unbounded:Gumbel": "gumbel",
    "jaxrel.inputs.marginals.unbounded:GumbelMin": "gumbel_min",
    "jaxrel.inputs.marginals.unbounded:Logistic": "logistic",
    "jaxrel.inputs.marginals.unbounded:Student": "student",
    "jaxrel.inputs.marginals.unbounded:GEV": "gev",
    "jaxrel.inputs.marginals.unbounded:GeneralizedPareto": "generalized_pareto",
    "jaxrel.inputs.marginals.positive:LogNormal": "lognormal",
    "jaxrel.inputs.marginals.positive:Gamma": "gamma",
    "jaxrel.inputs.marginals.positive:Weibull": "weibull",
    "jaxrel.inputs.marginals.positive:Frechet": "frechet",
    "jaxrel.inputs.marginals.positive:Exponential": "exponential",
    "jaxrel.inputs.marginals.positive:Rayleigh": "rayleigh",
    "jaxrel.inputs.marginals.bounded:Uniform": "uniform",
    "jaxrel.inputs.marginals.bounded:Triangular": "triangular",
    "jaxrel.inputs.marginals.bounded:Beta": "beta",
    "jaxrel.inputs.marginals.discrete:Discrete": "discrete",
    "jaxrel.inputs.marginals.discrete:Poisson": "poisson",
    "jaxrel.inputs.marginals.discrete:Binomial": "binomial",
    "jaxrel.inputs.marginals.discrete:Bernoulli": "bernoulli",
    "jaxrel.inputs.adapters.tabulated:Tabulated": "tabulated",
    "jaxrel.inputs.truncated:Truncated": "truncated",
    "jaxrel.inputs.marginals.truncation:Truncation": "adapted_truncated",
    "jaxrel.inputs.mixture:Mixture": "mixture",
    "jaxrel.inputs.mixture:Atom": "atom",
    "jaxrel.inputs.extremes:Maximum": "maximum",
    "jaxrel.inputs.extremes:Minimum": "minimum",
    "jaxrel.inputs.fitting.predictive:Predictive": "predictive",
    "jaxrel.result:Result": "result",
    "jaxrel.sampling.history:SimulationResult": "simulation_result",
    "jaxrel.methods.monte_carlo:MonteCarloResult": "monte_carlo_result",
    "jaxrel.methods.sis:SisResult": "sis_result",
    "jaxrel.methods.subspace_sampling:SubspaceResult": "subspace_result",
    "jaxrel.methods.choices:Estimate": "estimate_result",
    "jaxrel.search.results:DesignPointResult": "design_point_result",
    "jaxrel.methods.approximation:Approximation": "form_result",
    "jaxrel.methods.sorm:SormResult": "sorm_result",
    "jaxrel.active.results:MetaISResult": "meta_is_result",
    "jaxrel.active.results:ActiveResult": "ak_mcs_result",
    "jaxrel.active.results:QuantileResult": "quantile_result",
    "jaxrel.design.result:DesignResult": "rbdo_result",
    "jaxrel.design.bounds:PfBounds": "pf_bounds",
    "jaxrel.design.factors:PartialFactors": "partial_factors",
    "jaxrel.gradients.table:Sensitivity": "sensitivity",
    "jaxrel.questions.curve:Curve": "curve",
    "jaxrel.questions.nested:Lifetime": "lifetime",
    "jaxrel.questions.return_period:InverseFormResult": "inverse_form_result",
    "jaxrel.questions.sobol:SobolIndices": "sobol_indices",
    "jaxrel.questions.update:Updated": "update_result",
    "jaxrel.runtime.tally:Tally": "tally",
    "jaxrel.result:FailureSample": "failure_sample",
    "jaxrel.model.systems:AtLeast": "at_least",
    "jaxrel.sampling.history:History": "level_history",
    "jaxrel.active.stopping:Steps": "refinement_history",
    "jaxrel.design.result:DesignHistory": "design_history",
    "jaxrel.search.design_points:DesignPoints": "design_points",
    "jaxrel.questions.update:Posterior": "posterior",
    "jaxrel.surrogates.kriging:Kriging": "kriging",
    "jaxrel.surrogates.pck:PCKriging": "pc_kriging",
    "jaxrel.surrogates.limit_state:LimitStateSurrogate": "limit_state_surrogate",
    "jaxrel.surrogates.limit_state:Regression": "regression",
    "jaxrel.surrogates.limit_state:Foreign": "foreign_regression",
    "jaxrel.surrogates.process:Process": "gaussian_process",
    "jaxrel.surrogates.process:Runs": "surrogate_runs",
    "jaxrel.surrogates.process:LeaveOneOut": "leave_one_out",
    "jaxrel.surrogates.max_affine:Planes": "planes",
    "jaxrel.surrogates.warps:Warp": "output_warp",
    "jaxrel.surrogates.kernels:Sites": "kernel_sites",
    "jaxrel.surrogates.kernels:SquaredExponential": "squared_exponential",
    "jaxrel.surrogates.kernels:Matern32": "matern32",
    "jaxrel.surrogates.kernels:Matern52": "matern52",
    "jaxrel.surrogates.trends:Polynomial": "polynomial_trend",
    "jaxrel.surrogates.polynomials:Chaos": "chaos_trend",
    "jaxrel.surrogates.automatic:AutomaticKriging": "automatic_kriging_options",
    "jaxrel.surrogates.max_affine:MaxAffine": "max_affine_options",
    "jaxrel.surrogates.pck:SparseChaos": "sparse_chaos_options",
}


def to_format_2(encoded: Any) -> Any:
    """Each ``object``, named by its module, becomes a ``record`` with a tag."""
    if isinstance(encoded, list):
        return [to_format_2(item) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded
    if "object" not in encoded:
        return {kind: to_format_2(content) for kind, content in encoded.items()}
    name, fields = encoded["object"]
    if name not in _TAGS:
        raise ValueError(f"it names {name!r:.80}, which is no class of jaxrel's")
    stored = {field.lstrip("_"): to_format_2(item) for field, item in fields.items()}
    return {"record": [_TAGS[name], stored]}
