"""Each family with several sets of parameters, and its two tails and density in mpmath."""

import mpmath as mp
import numpy as np

import jaxrel as rel

DIGITS = 60


def _normal(y):
    return mp.ncdf(y), mp.ncdf(-y), mp.npdf(y)


def _of_exceedance(e, slope, rising):
    """The tails of a variable of which e is a unit exponential function."""
    if e > 1e6:
        return (1, 0, 0) if rising else (0, 1, 0)
    tails = (-mp.expm1(-e), mp.exp(-e))
    return (*(tails if rising else tails[::-1]), mp.exp(-e) * slope)


def _scaled(standard, low=-mp.inf, high=mp.inf):
    def tails(x, loc=0, scale=1, shift=0, **shapes):
        y = (x - loc - shift) / scale
        if not low < y < high:
            return (0, 1, 0) if y <= low else (1, 0, 0)
        below, above, density = standard(y, **shapes)
        return below, above, density / scale

    return tails


def _lognormal(y, mu, sigma):
    below, above, density = _normal((mp.log(y) - mu) / sigma)
    return below, above, density / (y * sigma)


def _gamma(y, shape):
    density = mp.exp((shape - 1) * mp.log(y) - y - mp.loggamma(shape))
    if y < shape:
        below = density * y / shape * mp.hyp1f1(1, shape + 1, y, maxterms=10**6)
        return below, 1 - below, density
    above = mp.gammainc(shape, y, mp.inf, regularized=True)
    return 1 - above, above, density


def _beta_shares(y, rest, a, b):
    density = y ** (a - 1) * rest ** (b - 1) / mp.beta(a, b)
    if y > a / (a + b):
        above = density * y * rest / b * mp.hyp2f1(a + b, 1, b + 1, rest, maxterms=10**6)
        return 1 - above, above, density
    below = density * y * rest / a * mp.hyp2f1(a + b, 1, a + 1, y, maxterms=10**6)
    return below, 1 - below, density


def _student(y, dof):
    small = _beta_shares(dof / (dof + y * y), y * y / (dof + y * y), dof / 2, mp.mpf(0.5))[0] / 2
    density = (1 + y * y / dof) ** (-(dof + 1) / 2) / (mp.sqrt(dof) * mp.beta(dof / 2, 0.5))
    return (small, 1 - small, density) if y < 0 else (1 - small, small, density)


def _gev(y, shape):
    if shape * y <= -1:
        return (0, 1, 0) if shape > 0 else (1, 0, 0)
    e = mp.exp(-y) if shape == 0 else mp.exp(-mp.log1p(shape * y) / shape)
    return _of_exceedance(e, e ** (1 + shape), rising=False)


def _interval(standard):
    def tails(x, low, high, **shapes):
        if not low < x < high:
            return (0, 1, 0) if x <= low else (1, 0, 0)
        width = high - low
        if "mode" in shapes:
            shapes["mode"] = (shapes["mode"] - low) / width
        below, above, density = standard((x - low) / width, (high - x) / width, **shapes)
        return below, above, density / width

    return tails


def _triangular(y, rest, mode):
    with mp.workdps(500):
        if y < mode:
            return y * y / mode, 1 - y * y / mode, 2 * y / mode
        if mode == 0:
            return y * (1 + rest), rest * rest, 2 * rest
        return 1 - rest * rest / (1 - mode), rest * rest / (1 - mode), 2 * rest / (1 - mode)


def _truncated(parent):
    def tails(x, low, high, **parameters):
        if not low < x < high:
            return (0, 1, 0) if x <= low else (1, 0, 0)
        with mp.workdps(300):
            a, here, b = (parent(end, **parameters) for end in (low, x, high))
            side = int(a[0] > 0.5)
            mass = abs(b[side] - a[side])
            return (
                abs(here[side] - a[side]) / mass,
                abs(b[side] - here[side]) / mass,
                here[2] / mass,
            )

    return tails


_LOC_SCALE = {"loc": [0.0, 50.0, -3e-19], "scale": [1.0, 7.0, 1e-19]}
_SHIFTED = {"scale": [1.0, 3e10, 2.0], "shift": [0.0, 0.0, -5.0]}

# name: (constructor, reference, parameters)
FAMILIES = {
    "Normal": (rel.Normal.from_loc_scale, _scaled(_normal), _LOC_SCALE),
    "Gumbel": (rel.Gumbel.from_loc_scale, _scaled(lambda y: _gev(y, 0)), _LOC_SCALE),
    "GumbelMin": (
        rel.GumbelMin.from_loc_scale,
        _scaled(lambda y: _of_exceedance(mp.exp(y), mp.exp(y), rising=True)),
        _LOC_SCALE,
    ),
    "Logistic": (
        rel.Logistic.from_loc_scale,
        _scaled(lambda y: (1 / (1 + mp.exp(-y)), 1 / (1 + mp.exp(y)), mp.sech(y / 2) ** 2 / 4)),
        _LOC_SCALE,
    ),
    "Student": (
        rel.Student.from_loc_scale,
        _scaled(_student),
        {"loc": [0.0, 5.0, 0.0, 0.0], "scale": [1.0, 2.0, 1.0, 1.0], "dof": [1.0, 2.5, 8.0, 500.0]},
    ),
    "GEV": (
        rel.GEV.from_loc_scale,
        _scaled(_gev),
        {"loc": [0.0, 9.0, 9.0, 9.0], "scale": [1.0, 2.0, 2.0, 2.0], "shape": [0.3, 0, 1e-7, -0.2]},
    ),
    "LogNormal": (
        rel.LogNormal.from_log,
        _scaled(_lognormal, low=0),
        {"mu": [0.0, 25.0, 1.0], "sigma": [5.0, 0.1, 0.5], "shift": [0.0, 0.0, -5.0]},
    ),
    "Exponential": (
        rel.Exponential.from_rate,
        lambda x, rate, shift: _scaled(lambda y: _of_exceedance(y, 1, True), 0)(x, shift, 1 / rate),
        {"rate": [1.0, 1e-10, 2.0], "shift": [0.0, 0.0, -5.0]},
    ),
    "Rayleigh": (
        rel.Rayleigh.from_scale,
        _scaled(lambda y: _of_exceedance(y * y / 2, y, True), low=0),
        _SHIFTED,
    ),
    "Weibull": (
        rel.Weibull.from_shape_scale,
        _scaled(lambda y, shape: _of_exceedance(y**shape, shape * y ** (shape - 1), True), low=0),
        {"shape": [0.8, 25.0, 2.0], **_SHIFTED},
    ),
    "Frechet": (
        rel.Frechet.from_shape_scale,
        _scaled(lambda y, shape: _of_exceedance(y**-shape, shape * y ** (-shape - 1), False), 0),
        {"shape": [1.5, 25.0, 4.0], **_SHIFTED},
    ),
    "Gamma": (
        rel.Gamma.from_shape_scale,
        _scaled(_gamma, low=0),
        {"shape": [0.05, 0.7, 4.0, 1e4], "scale": [1.0, 1.0, 3e10, 1.0], "shift": [0, 0, 0, -5.0]},
    ),
    "Uniform": (
        rel.Uniform,
        _interval(lambda y, rest: (y, rest, 1)),
        {"low": [0.0, -2.0, 3.0], "high": [2.0, 0.0, 7.0]},
    ),
    "Triangular": (
        rel.Triangular,
        _interval(_triangular),
        {"low": [0.0, -2.0, 0.0, 3.0], "mode": [0.5, -1.0, 0.0, 7.0], "high": [2.0, 0.0, 1.0, 7.0]},
    ),
    "Beta": (
        rel.Beta.from_shapes,
        _interval(_beta_shares),
        {
            "a": [0.1, 2.0, 300.0, 0.8, 5.0],
            "b": [0.2, 5.0, 0.7, 900.0, 3.0],
            "low": [0.0, 0.0, -1.0, 0.0, 3.0],
            "high": [1.0, 1.0, 0.0, 1.0, 7.0],
        },
    ),
    "Truncated Normal": (
        lambda low, high, **rest: rel.Truncated(
            rel.Normal.from_loc_scale(**rest), low=low, high=high
        ),
        _truncated(_scaled(_normal)),
        {
            "loc": [1.0, 0.0, -10.0, 0.0, 0.0],
            "scale": [2.0, 1.0, 1.0, 1.0, 1.0],
            "low": [0.0, 10.0, 0.0, -np.inf, 1.0],
            "high": [np.inf, 39.0, 0.5, 0.0, 1.001],
        },
    ),
    "Truncated LogNormal": (
        lambda low, high, **rest: rel.Truncated(rel.LogNormal.from_log(**rest), low=low, high=high),
        _truncated(_scaled(_lognormal, low=0)),
        {"mu": [1.0, 1.0], "sigma": [0.5, 0.5], "low": [-1.0, 90.0], "high": [4.0, np.inf]},
    ),
}
