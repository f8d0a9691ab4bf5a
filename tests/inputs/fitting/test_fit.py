from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

RNG = np.random.default_rng(0)
SAMPLE = stats.gamma(9.0, scale=30.0).rvs(300, random_state=RNG)
IN_SCIPY = {
    "Normal": (stats.norm, {}),
    "Gumbel": (stats.gumbel_r, {}),
    "GumbelMin": (stats.gumbel_l, {}),
    "Logistic": (stats.logistic, {}),
    "LogNormal": (stats.lognorm, {"floc": 0}),
    "Weibull": (stats.weibull_min, {"floc": 0}),
    "Frechet": (stats.invweibull, {"floc": 0}),
    "Gamma": (stats.gamma, {"floc": 0}),
    "Exponential": (stats.expon, {"floc": 0}),
    "Rayleigh": (stats.rayleigh, {"floc": 0}),
    "Student": (stats.t, {}),
}
# Millions of revolutions to failure of 23 ball bearings: Lieblein and Zelen, "Statistical
# investigation of the fatigue life of deep-groove ball bearings".
BEARINGS = [17.88, 28.92, 33.00, 41.52, 42.12, 45.60, 48.40, 51.84, 51.96, 54.12, 55.56, 67.80]
BEARINGS += [68.64, 68.64, 68.88, 84.12, 93.12, 98.64, 105.12, 105.84, 127.92, 128.04, 173.40]


WIND = stats.invweibull(7.5, scale=44.0).rvs(33, random_state=3).round().tolist()


def test_every_family_reaches_scipys_likelihood():
    found = rel.fit(SAMPLE)
    rows = {row["family"]: row for row in found.table}
    assert rows.keys() == IN_SCIPY.keys() | {"GEV"}
    for name, (family, fixed) in IN_SCIPY.items():
        theirs = family.logpdf(SAMPLE, *family.fit(SAMPLE, **fixed)).sum()
        ours = eval(rows[name]["code"]).log_prob(SAMPLE).sum()
        assert theirs - 1e-3 <= ours == pytest.approx(rows[name]["log_likelihood"]), name
    normal = stats.norm(SAMPLE.mean(), SAMPLE.std())
    known = dict(zip(("loc", "scale"), normal.args, strict=True))
    test = stats.goodness_of_fit(stats.norm, SAMPLE, known_params=known, n_mc_samples=1)
    assert rows["Normal"]["anderson_darling"] == pytest.approx(test.statistic, rel=1e-5)
    assert rows["Gamma"]["p_value"] > 0.01 > rows["Exponential"]["p_value"]
    pasted = eval(str(found).splitlines()[-1])
    assert pasted.quantile(0.999) == pytest.approx(float(found.marginal.quantile(0.999)), rel=1e-4)


def test_the_published_fits_of_the_ball_bearings():
    # Lawless, "Statistical models and methods for lifetime data".
    rows = {row["family"]: row["parameters"] for row in rel.fit(BEARINGS).table}
    assert rows["Weibull"] == pytest.approx({"shape": 2.102, "scale": 81.88}, rel=1e-3)
    assert rows["LogNormal"] == pytest.approx({"mu": 4.150, "sigma": 0.522}, rel=1e-3)


@pytest.mark.filterwarnings("ignore:even the best")
def test_the_test_rejects_a_right_family_at_its_level():
    samples = np.random.default_rng(1).gumbel(size=(100, 60))
    p_values = [rel.fit(sample, rel.Gumbel).table[0]["p_value"] for sample in samples]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("scale", "offset"), [(1e-19, 0.0), (1e11, 0.0), (1.0, 1e9)])
def test_units_change_nothing(scale, offset):
    plain, moved = (rel.fit(x, "GEV").table[0] for x in (SAMPLE, scale * SAMPLE + offset))
    assert moved["parameters"]["shape"] == pytest.approx(plain["parameters"]["shape"], abs=1e-4)


def test_run_outs_and_peaks():
    stopped = SAMPLE > 300
    found = rel.fit(np.minimum(SAMPLE, 300), rel.Weibull, censored=stopped).table[0]["parameters"]
    data = stats.CensoredData.right_censored(np.minimum(SAMPLE, 300), stopped)
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    assert found == pytest.approx({"shape": shape, "scale": scale}, rel=1e-3)

    peaks = rel.fit(SAMPLE, rel.GeneralizedPareto, threshold=300)
    shape, _, scale = stats.genpareto.fit(SAMPLE[stopped], floc=300)
    expected = {"loc": 300, "shape": shape, "scale": scale}
    assert peaks.table[0]["parameters"] == pytest.approx(expected, rel=5e-3)
    assert peaks.rate == stopped.mean()


def test_the_predictive_law_of_a_normal_sample_is_students(key):
    x = SAMPLE[:12]
    law = rel.fit(x, rel.Normal).predictive(key, draws=8000)
    exact = stats.t(11, x.mean(), x.std(ddof=1) * (1 + 1 / 12) ** 0.5)
    u = np.array([-4.5, -3.0, 0.0, 2.0, 4.5])
    # The effective draws give each tail to about 5%, which is 0.012 in its score.
    np.testing.assert_allclose(-stats.norm.ppf(exact.sf(law.from_normal(u))), u, atol=0.05)
    assert 5 < rel.Inputs([law]).trusted_range[0] <= 8


def test_the_predictive_law_averages_the_families(key):
    x = SAMPLE[:15]
    found = rel.fit(x, [rel.Normal, rel.LogNormal])
    weights = {row["family"]: row["weight"] for row in found.table}
    levels = np.array([30.0, 100.0, 270.0, 700.0, 1200.0])
    exact = sum(
        weights[name] * stats.t(14, f(x).mean(), f(x).std(ddof=1) * (16 / 15) ** 0.5).cdf(f(levels))
        for name, f in (("Normal", np.asarray), ("LogNormal", np.log))
    )
    scores = found.predictive(key, draws=16_000).to_normal(levels)
    np.testing.assert_allclose(scores, stats.norm.ppf(exact), atol=0.05)


def test_the_recommended_law_carries_the_doubt_between_families():
    truth = stats.lognorm(0.06, scale=390)
    coupons = np.random.default_rng(5).lognormal(np.log(390), 0.06, 40)
    found = rel.fit(coupons, [rel.Gumbel, rel.Frechet, rel.Normal, rel.LogNormal, rel.Weibull])
    assert 1e6 * found.best.cdf(310.0) < truth.cdf(310.0) < 10 * found.marginal.cdf(310.0)
    assert "disagree in the tails" in str(found)
    aicc = np.array([row["aicc"] for row in found.table])
    akaike = np.exp(-aicc / 2) / np.exp(-aicc / 2).sum()
    np.testing.assert_allclose([row["weight"] for row in found.table], akaike, atol=0.01)
    levels = np.array([280.0, 310.0, 390.0, 480.0])
    whole = sum(row["weight"] * eval(row["code"]).cdf(levels) for row in found.table)
    np.testing.assert_allclose(found.marginal.to_normal(levels), stats.norm.ppf(whole), atol=0.11)
    row = found.table[0]
    assert found.best.cdf(np.array([row["lower"], row["upper"]])) == pytest.approx(
        [1e-4, 1 - 1e-4], abs=1e-7
    )


def test_a_model_average_is_the_mixture_and_opens_as_it_was_saved():
    laws = [
        rel.LogNormal.from_log(mu=0.0, sigma=0.5),
        rel.Weibull.from_shape_scale(shape=2, scale=1),
    ]
    theirs = (stats.lognorm(0.5), stats.weibull_min(2.0))
    saved = rel.load(Path(__file__).parents[2] / "workflow" / "format-2" / "model_average.jaxrel")
    u = np.linspace(-7.5, 7.5, 41)
    for law in (rel.ModelAverage(laws, weights=[0.8, 0.2]), saved):
        x = np.asarray(law.from_normal(u))
        tails = [np.where(u < 0, own.cdf(x), own.sf(x)) for own in theirs]
        np.testing.assert_allclose(np.dot([0.8, 0.2], tails), stats.norm.sf(abs(u)), rtol=2e-3)
    assert law.mean == pytest.approx(0.8 * theirs[0].mean() + 0.2 * theirs[1].mean(), rel=1e-4)
    with pytest.raises(TypeError, match="use Mixture"):
        rel.ModelAverage([laws[0], 0.0])
    with pytest.raises(TypeError, match="traced"):
        jax.grad(lambda mean: rel.ModelAverage([rel.Normal(mean=mean, std=1.0)]).mean)(0.0)


@pytest.mark.parametrize("codes", [[999.0], [-999.0], [999.0, 999.0, 9999.0], [0.001]])
def test_a_value_that_decides_the_fit_is_named(codes):
    families = None if codes == [-999.0] else [rel.Gumbel, rel.Frechet, rel.LogNormal]
    assert rel.fit(WIND, families).warnings == []
    with pytest.warns(UserWarning) as said:
        rel.fit(WIND + codes, families)
    assert f"{codes[0]:g}" in str(said[0].message) and "decides the fit" in str(said[0].message)


def test_the_families_that_a_zero_rules_out_are_named():
    with pytest.warns(UserWarning, match="column 'v': the value 0 rules out LogNormal, Weibull"):
        rel.fit_inputs({"v": np.append(np.round(8 * RNG.weibull(2.0, 60), 1), 0.0)})
    found = rel.fit(SAMPLE[:50] - 200)
    assert "outside its support (0, inf)" in found.left_out["Weibull"] and not found.warnings


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ([1.0, 2.0, 3.0], {}, "at least 5"),
        ([2.0] * 9, {}, "constant"),
        ([1, 2, np.nan, 4, 5, 6], {}, r"data\[2\] is nan"),
        ([1, 2, -3, 4, 5, 6], {"family": rel.LogNormal}, r"data\[2\] = -3 is outside LogNormal"),
        (SAMPLE, {"family": rel.Uniform}, "family must be one of"),
        (SAMPLE, {"threshold": 1e4}, "over the threshold"),
        (SAMPLE, {"censored": [True]}, "censored must"),
    ],
)
def test_bad_data_are_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        rel.fit(data, **options)


def test_inputs_from_columns_and_their_pictures(key):
    Figure = pytest.importorskip("matplotlib.figure").Figure
    marginals = {"a": rel.Gumbel(mean=20.0, cov=0.3), "b": rel.Weibull(mean=5.0, cov=0.4)}
    table = rel.Inputs(marginals, copula=rel.ClaytonCopula(tau=0.5)).sample(key, 800)
    with pytest.warns(UserWarning, match="site"):
        found = rel.fit_inputs(table | {"site": ["x"] * 800}, [rel.Gumbel, rel.Weibull])
    assert all(word in str(found) for word in ("Gumbel", "Weibull", "ClaytonCopula"))
    assert found.parameters()["copula"]["theta"] == pytest.approx(2.0, abs=0.45)

    scatter, line, levels = Figure().subplots(3)
    assert (
        len(rel.plot.data_and_model(table, found, ax=scatter).collections[1].get_offsets()) == 800
    )
    fitted = rel.fit(table["a"], rel.Gumbel)
    expected, seen = rel.plot.probability(fitted, ax=line).lines[-1].get_data()
    assert np.corrcoef(expected, seen)[0, 1] > 0.99
    periods, level = rel.plot.return_levels(fitted, ax=levels).lines[0].get_data()
    np.testing.assert_allclose(1 - fitted.marginal.cdf(level), 1 / periods, rtol=1e-6)
