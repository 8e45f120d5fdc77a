"""Standard errors that an area-level model cannot take as known, and their smoothing."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.numerics.allowances import arcsine_shortfall

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


def survey(seed, noise, areas=120, units=(6, 25)):
    """Direct estimates and the truth. ``noise(rng, count)`` has mean 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=areas)
    truth = np.exp(3 + 0.4 * x + rng.normal(0, 0.2, areas))
    area = np.repeat(range(areas), rng.integers(*units, areas))
    sample = pd.DataFrame({"area": area, "w": 1.0, "y": truth[area] * noise(rng, len(area))})
    known = pd.DataFrame({"area": range(areas), "x": x})
    return sae.direct(sample, "y", area="area", weights="w", population=known), truth


def skewed(rng, count):
    return rng.lognormal(-0.5, 1, count)


def model(table, se, **options):
    return sae.fay_herriot("direct ~ x", table, area="area", se=se, **options)


def said(made):
    return " ".join(origin_of(made).specification.warnings())


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("benchmark", [None, sae.Benchmark("sample", weights="n")])
def test_own_errors_of_skewed_data_warn(transform, benchmark):
    for seed in range(5):
        made = model(survey(seed, skewed)[0], "direct_se", transform=transform, benchmark=benchmark)
        assert "smooth_variances" in said(made)


def test_errors_that_fall_with_the_estimates_warn_too():
    table = survey(0, skewed)[0]
    assert "fall with" in said(model(table.assign(direct=-table["direct"]), "direct_se"))


def test_errors_from_a_few_units_warn_without_any_skew():
    table = survey(0, lambda rng, count: rng.normal(1, 0.3, count), units=(2, 5))[0]
    assert "few units" in said(model(table, "direct_se", transform="log"))


@pytest.mark.parametrize("noise", [skewed, lambda rng, count: rng.normal(1, 0.1, count)])
def test_own_errors_on_logs_warn_only_where_the_intervals_fail(noise):
    covered, warned = [], []
    for seed in range(10):
        table, truth = survey(seed, noise, areas=60, units=(8, 16))
        made = model(table, "direct_se", transform="log")
        found = sae.fit(made, seed=1, draws=200).estimates()
        covered.append(np.mean((found["lower"] < truth) & (truth < found["upper"])))
        warned.append("smooth_variances" in said(made))
    assert warned == [noise is skewed] * 10
    assert (np.mean(covered) < 0.88) == (noise is skewed)


def test_known_variances_seldom_warn():
    rng, alarms = np.random.default_rng(0), 0
    for areas in [12, 30, 100] * 20:
        x, se = rng.normal(size=areas), rng.uniform(0.3, 3, areas)
        table = pd.DataFrame(
            {"area": range(areas), "x": x, "se": se, "n": rng.integers(5, 50, areas)}
        )
        table["direct"] = 10 + x + rng.normal(0, np.hypot(1, se))
        alarms += bool(sae.fit(model(table, "se", n="n"), draws=50, seed=1).warnings)
    assert alarms <= 6


def test_smoothing_and_fitting_on_logs_is_unbiased_and_silent():
    errors, covered = [], []
    for seed in range(10):
        table, truth = survey(seed, skewed)
        table = sae.smooth_variances(table, area="area", transform="log")
        fit = sae.fit(model(table, "smoothed_se", transform="log"), seed=1, draws=200)
        found = fit.estimates()
        assert fit.warnings == ()
        errors.append(found["estimate"].mean() / truth.mean() - 1)
        covered.append(np.mean((found["lower"] < truth) & (truth < found["upper"])))
    assert abs(np.mean(errors)) < 0.02  # without the offset it is about -0.04
    assert np.mean(covered) > 0.9


def test_the_offset_is_in_the_likelihood_and_in_the_saved_fit(tmp_path):
    table = sae.smooth_variances(survey(0, skewed)[0], area="area", transform="log")
    sae.fit(model(table, "smoothed_se", transform="log"), seed=1, draws=5).save(tmp_path / "f.nc")
    fit = sae.load(tmp_path / "f.nc")
    draw = fit.idata.posterior.isel(chain=0, draw=0)
    (a, b), variance = draw["coefficients"].to_numpy(), table["smoothed_log_se"] ** 2
    median = np.exp(a + b * table["x"] - np.log1p(variance) / 2)
    sd = np.sqrt(variance + float(draw["area_variance"]))
    right = stats.lognorm.logpdf(table["direct"], sd, scale=median)
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], right)


@pytest.mark.parametrize(
    ("smoothed", "fitted"), [(None, "log"), ("log", None), ("log", "logit"), (None, "arcsine")]
)
def test_smoothing_on_one_scale_and_fitting_on_another_warns(smoothed, fitted, tmp_path):
    table = survey(0, skewed)[0]
    table[["direct", "direct_se"]] /= 500
    sae.smooth_variances(table, area="area", transform=smoothed).to_csv(
        tmp_path / "t.csv", index=False
    )
    made = model(sae.read_table(tmp_path / "t.csv"), "smoothed_se", transform=fitted)
    assert f"transform={fitted!r}" in said(made)


def test_a_constant_cv_is_smoothed_to_itself():
    n = np.arange(5, 25)
    table = pd.DataFrame(
        {"area": n, "n": n, "income": np.geomspace(10, 900, 20)[np.argsort(n % 7)]}
    )
    table["se"] = 0.8 * table["income"] / np.sqrt(n)
    given = {"area": "area", "se": "se", "n": "n", "transform": "log"}
    found = sae.smooth_variances(table, estimate="income", **given)
    np.testing.assert_allclose(found["smoothed_se"], table["se"], rtol=1e-6)
    np.testing.assert_allclose(found["smoothed_log_se"], 0.8 / np.sqrt(n), rtol=1e-6)
    with pytest.raises(sae.InputError, match="estimate="):
        sae.smooth_variances(table, **given)


def shares():
    share, n = np.array([0, 0.1, 0.2, 0.3, 0.15, 0.25, 1, 0.4]), np.arange(40, 120, 10)
    se = np.sqrt(4 * share * (1 - share) / n)
    return pd.DataFrame({"area": range(8), "direct": share, "n": n, "se": np.where(se, se, 0.01)})


def test_an_arcsine_at_zero_or_one_takes_the_design_effect_of_the_others():
    table = shares()
    made = sae.fay_herriot("direct ~ 1", table, area="area", se="se", n="n", transform="arcsine")
    np.testing.assert_allclose(origin_of(made).specification.data.sampling_variance, 1 / table["n"])
    assert "4.00" in repr(sae.fit(made, draws=5, seed=1))


def test_smoothing_on_arcsines_gives_zero_and_one_an_error():
    table = shares().assign(se=lambda t: t["se"].where(t["se"] != 0.01, 0))
    table = sae.smooth_variances(table, area="area", se="se", n="n", transform="arcsine")
    made = sae.fay_herriot("direct ~ 1", table, area="area", se="smoothed_se", transform="arcsine")
    found = origin_of(made).specification.data.sampling_variance
    np.testing.assert_allclose(found, 1 / (table["n"] + 4), rtol=0.03)


@pytest.mark.parametrize(("share", "trials"), [(0.1, 8), (0.9, 30), (0.3, 400)])
def test_the_arcsines_shortfall_is_the_binomials(share, trials):
    cases = np.arange(trials + 1)
    mean = stats.binom.pmf(cases, trials, share) @ np.arcsin(np.sqrt(cases / trials))
    found = arcsine_shortfall(np.array([share]), np.array([float(trials)]))
    assert found[0] == pytest.approx(np.arcsin(np.sqrt(share)) - mean, rel=0.02)


def test_a_robust_model_is_told_of_a_lucky_sample():
    table = survey(0, lambda rng, count: rng.normal(1, 0.3, count))[0]

    def warned():
        smoothed = sae.smooth_variances(table, area="area")
        return said(sae.robust_fay_herriot("direct ~ x", smoothed, area="area", se="smoothed_se"))

    table.loc[7, "direct"] += 100
    assert "'7'" not in warned()
    table.loc[7, "direct_se"] = 100
    assert "'7'" in warned()


@pytest.mark.parametrize(("spread", "alarms"), [(0.3, 0), (1.3, 10)])
def test_a_robust_model_is_told_of_a_long_tail_and_not_of_mild_skew(spread, alarms):
    found = 0
    for seed in range(10):
        table = survey(seed, lambda rng, count: rng.lognormal(0, spread, count))[0]
        table = sae.smooth_variances(table, area="area")
        made = sae.robust_fay_herriot("direct ~ x", table, area="area", se="smoothed_se")
        found += "extreme units" in said(made)
    assert found == alarms


def test_advice_fits_the_fault():
    milk = sae.datasets.milk()
    table = milk.assign(se=milk["se"].where(milk["area"] > 1))
    with pytest.raises(sae.InputError, match="write 0"):
        sae.fay_herriot("spending ~ 1", table, area="area", se="se", zero_variance="exact")
    table = milk.assign(spending=milk["spending"].where(milk["area"] > 1, 0))
    with pytest.raises(sae.InputError, match="no logarithm"):
        sae.fay_herriot("spending ~ 1", table, area="area", se="se", transform="log")
    table = milk.assign(spending=milk["spending"].where(milk["region"] > 1))
    with pytest.raises(sae.InputError, match="'region' has no sampled area at '1'"):
        sae.fay_herriot("spending ~ C(region)", table, area="area", se="se")
    table = pd.DataFrame({"area": range(4), "cases": [1, None, 3, 4], "n": 10})
    with pytest.raises(sae.InputError, match="trials and all its counts to 0"):
        sae.beta_binomial(table, area="area", successes="cases", trials="n")
