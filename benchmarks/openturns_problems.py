"""The catalog in OpenTURNS' fastest form: symbolic functions, with a closed form for the truss."""

import math

import openturns as ot


def _standard(dim: int) -> list[ot.Distribution]:
    return [ot.Normal()] * dim


def _lognormal(mean: float, cov: float) -> ot.Distribution:
    return ot.LogNormalMuSigma(mean, mean * cov).getDistribution()


def _four_branch(k: int) -> tuple[str, list[ot.Distribution]]:
    return f"min(3 + 0.1*(x0-x1)^2 - abs(x0+x1)/sqrt(2), {k}/sqrt(2) - abs(x0-x1))", _standard(2)


def _rackwitz(n: int) -> tuple[str, list[ot.Distribution]]:
    total = "+".join(f"x{i}" for i in range(n))
    return f"{n + 0.6 * math.sqrt(n)} - ({total})", [_lognormal(1.0, 0.2)] * n


def _truss(limit: float) -> tuple[str, list[ot.Distribution]]:
    chords = "(36*(x4+x9) + 100*(x5+x8) + 140*(x6+x7)) / (x0*x2)"
    diagonals = "sqrt(2)*(2*(x4+x9) + 6*(x5+x8) + 10*(x6+x7)) / (x1*x3)"
    members = [_lognormal(mean, 0.1) for mean in (2.1e11, 2.1e11, 2e-3, 1e-3)]
    loads = [ot.GumbelMuSigma(5e4, 7.5e3).getDistribution()] * 6
    return f"{limit} - {chords} - {diagonals}", members + loads


_ROOF = [(2e4, 0.07), (12.0, 0.01), (9.82e-4, 0.06), (0.04, 0.12), (1e11, 0.06), (2e10, 0.06)]
_PROBLEMS = {
    "capacity-demand": ("x0 - x1", [ot.Normal(7.0, 1.0), ot.Normal(1.0, 1.0)]),
    "four-branch-6": _four_branch(6),
    "four-branch-7": _four_branch(7),
    "parabola": ("5 - x1 - 0.5*(x0-0.1)^2", _standard(2)),
    "cubic": ("20 - (x0-x1)^2 - 8*(x0+x1-4)^3", [ot.Uniform(-5.0, 5.0)] * 2),
    "rackwitz-2": _rackwitz(2),
    "rackwitz-50": _rackwitz(50),
    "rackwitz-100": _rackwitz(100),
    "roof-truss": (
        "0.03 - x0*x1^2/2 * (3.81/(x3*x5) + 1.13/(x2*x4))",
        [ot.Normal(mean, mean * cov) for mean, cov in _ROOF],
    ),
    "truss-10": _truss(0.10),
    "truss-12": _truss(0.12),
    "truss-14": _truss(0.14),
    "rp8": (
        "x0 + 2*x1 + 2*x2 + x3 - 5*x4 - 5*x5",
        [_lognormal(120.0, 0.1)] * 4 + [_lognormal(50.0, 0.2), _lognormal(40.0, 0.2)],
    ),
    "rp25": ("max(x0^2 - 8*x1 + 16, -16*x0 + x1 + 32)", _standard(2)),
    "rp28": ("x0*x1 - 146.14", [ot.Normal(78064.0, 11710.0), ot.Normal(0.0104, 0.00156)]),
    "rp31": ("2 - x1 + 256*x0^4", _standard(2)),
    "rp53": ("sin(2.5*x0) + 2 - (x0^2+4)*(x1-1)/20", [ot.Normal(1.5, 1.0), ot.Normal(2.5, 1.0)]),
    "rp63": (f"0.1*({'+'.join(f'x{i}^2' for i in range(1, 100))}) - 4.5 - x0", _standard(100)),
    "rp110": (
        "min(x0 <= 3.5 ? 0.85 - 0.1*x0 : 4 - x0, x1 <= 2 ? 2.3 - x1 : 0.5 - 0.1*x1)",
        _standard(2),
    ),
    "rp111": ("12.5 - abs(x0*x1)", _standard(2)),
}


def function(name: str) -> ot.Function:
    """The limit state, with the variables in the catalog's order."""
    formula, marginals = _PROBLEMS[name]
    return ot.SymbolicFunction([f"x{i}" for i in range(len(marginals))], [formula])


def distribution(name: str) -> ot.Distribution:
    """The inputs; a multivariate ``Normal`` where that applies, since it samples fastest."""
    marginals = _PROBLEMS[name][1]
    if all(isinstance(marginal, ot.Normal) for marginal in marginals):
        means, deviations = zip(*(marginal.getParameter() for marginal in marginals), strict=True)
        return ot.Normal(means, deviations)
    return ot.JointDistribution(marginals)


def event(name: str) -> ot.RandomVector:
    """The failure event. ``event.getFunction().getEvaluationCallsNumber()`` counts its calls."""
    output = ot.CompositeRandomVector(function(name), ot.RandomVector(distribution(name)))
    return ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)
