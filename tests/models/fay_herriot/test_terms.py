"""Fay-Herriot with random terms, against dense matrices, references and its own hierarchy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.numerics.latent.left_out import GroupsOut
from tests import dense_terms
from tests.agreement import assert_fits_agree
from tests.dense_terms import PAIRS, panel
from tests.models.predictive import assert_deterministics_follow

REFERENCE = Path(__file__).parents[2] / "reference"
SPACE_TIME = "bym2(area) + rw1(year) + ar1(year, by=area)"
FIGURES = {("north", 2003): 3.4, ("south", 2003): 2.5, ("south", 2015): 3.0}
SETTINGS = {
    "space_time": (SPACE_TIME, {}),
    "smooth": ("sar(area) + rw2(year) + (0 + x | area)", {}),
    "rao_yu": ("(1 | area) + ar1(year) + ar1(year, by=area)", {}),
    "rotating": (SPACE_TIME, {"sampling_correlation": {"year": [0.6, 0.3]}}),
    "exact_areas": (SPACE_TIME, {"zero_variance": "exact"}),
    "exact_figures": (SPACE_TIME, {"benchmark": sae.Benchmark(FIGURES, by=["region", "year"])}),
    "uncertain_figure": (
        "sar(area)",
        {"benchmark": sae.Benchmark(FIGURES, by=["region", "year"], se=0.1)},
    ),
}


def table(exact=False):
    frame = panel()
    frame["region"] = np.where(frame["area"] < "e", "north", "south")
    frame["people"] = 10.0 + np.arange(len(frame))
    if exact:
        frame.loc[frame["area"] == "b", "se"] = 0.0
    return frame


def model(terms, frame=None, **options):
    frame = table(options.get("zero_variance") == "exact") if frame is None else frame
    if "bym2" in terms or "sar" in terms:
        options.setdefault("neighbours", PAIRS)
    return sae.fay_herriot(
        f"y ~ x + {terms}", frame, area=["area", "year"], se="se", size="people", **options
    )


class Dense:
    """The direct estimates and the figures, as rows over the domains' true means."""

    def __init__(self, name):
        terms, options = SETTINGS[name]
        self.specification = origin_of(model(terms, **options)).specification
        frame = self.frame = table(name == "exact_areas")
        self.sampled = frame["y"].notna().to_numpy()
        self.design = self.specification.data.design
        seen = frame[self.sampled]
        lag = np.abs(np.subtract.outer(*[seen["year"].to_numpy()] * 2)) // 2
        same = np.equal.outer(*[seen["area"].to_numpy()] * 2)
        lags = [1, 0.6, 0.3] if name == "rotating" else [1]
        correlation = same * np.pad(lags, (0, 10))[lag]
        self.rows, self.observed = np.eye(len(frame))[self.sampled], seen["y"].to_numpy()
        self.noise = correlation * np.outer(seen["se"], seen["se"])
        for (region, year), figure in FIGURES.items() if "benchmark" in options else ():
            weights = frame["people"] * (frame["region"] == region) * (frame["year"] == year)
            self.rows = np.vstack([self.rows, weights / weights.sum()])
            self.observed = np.append(self.observed, figure)
            self.noise = linalg.block_diag(self.noise, 0.01 * (name == "uncertain_figure"))
        self.names = list(self.specification.terms.default_priors)
        self.values = np.random.default_rng(0).uniform(0.1, 0.9, (3, len(self.names)))

    def covariance(self, values):
        named = dict(zip(self.names, values, strict=True))
        parts = self.specification.terms.each
        return dense_terms.total_covariance(parts, named, self.frame, self.sampled)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_evidence_and_the_moments_are_those_of_dense_matrices(name):
    dense = Dense(name)
    evidence, mean, covariance = zip(
        *(
            dense_terms.condition(
                dense.design, dense.covariance(values), dense.rows, dense.observed, dense.noise
            )
            for values in dense.values
        ),
        strict=True,
    )
    field, accuracy = dense.specification.gaussian_field, 1e-4 if name == "exact_areas" else 1e-9
    found = field.log_evidence(dense.values)
    np.testing.assert_allclose(np.diff(found), np.diff(evidence), atol=10 * accuracy)
    found_mean, found_variance = field.moments(field.given(dense.values), None)
    np.testing.assert_allclose(found_mean, mean, atol=accuracy)
    np.testing.assert_allclose(found_variance, np.diagonal(covariance, 0, 1, 2), atol=accuracy)


@pytest.mark.parametrize("name", SETTINGS)
def test_leaving_out_a_domain_an_area_or_a_year_agrees_with_dense_matrices(name):
    dense = Dense(name)
    likelihood = dense.specification.saved_likelihood({})
    coefficients = np.random.default_rng(1).normal(size=(3, dense.design.shape[1])) * 0.1
    coefficients[:, 0] += 3
    posterior = dict(zip(dense.names, dense.values.T, strict=True), coefficients=coefficients)
    seen, accuracy = dense.frame[dense.sampled], 1e-3 if name == "exact_areas" else 1e-8

    def expected(group):
        members = [np.flatnonzero(group == each) for each in range(group.max() + 1)]
        return [
            dense_terms.left_out(
                dense.observed - dense.rows @ dense.design @ beta,
                dense.rows @ dense.covariance(values) @ dense.rows.T + dense.noise,
                members,
            )
            for values, beta in zip(dense.values, coefficients, strict=True)
        ]

    each = np.array(expected(np.arange(len(seen))))
    for given in (posterior, likelihood.prepared(posterior)):
        found = likelihood.log_density(given, slice(3, None))
        np.testing.assert_allclose(found, each[:, 3:], atol=accuracy)
    for column in ("area", "year"):
        group = pd.factorize(seen[column])[0]
        groups = GroupsOut(likelihood._observations(), likelihood.figure_gaps, group)
        ways = [groups, groups.by_refitting]
        if (name, column) != ("rotating", "year"):
            ways.append(groups.by_blocks)
        for way in ways:
            np.testing.assert_allclose(way(posterior), expected(group), atol=accuracy)


def test_very_precise_estimates_keep_their_own_standard_errors():
    frame = (
        table().query("year == 2005").assign(se=lambda rows: np.geomspace(1e-9, 1e-3, len(rows)))
    )
    fit = sae.fit(
        sae.fay_herriot("y ~ bym2(area)", frame, area="area", se="se", neighbours=PAIRS), seed=1
    )
    found = fit.estimates().dropna(subset="direct")
    np.testing.assert_allclose(found["sd"], found["direct_se"], rtol=1e-3)
    assert (np.abs(found["estimate"] - found["direct"]) < 0.02 * found["sd"]).all()


def test_a_bar_inside_a_function_is_no_random_term():
    assert len(model("I((x > 1) | (year > 2004))").coords["term"]) == 3
    assert len(model("I((x > 1) | (year > 2004)) + rw1(year)").coords["term"]) == 3


def test_asking_for_a_forecast_leaves_the_past_alone():
    frame = table()
    full, past = (
        sae.fit(model("rw2(year)", rows), seed=1).estimates()
        for rows in (frame, frame[frame["year"] < 2015])
    )
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(full.loc[past.index, columns], past[columns], rtol=1e-4)


def test_rw2_brings_a_slope_unless_the_formula_has_it():
    assert model("rw2(year)").coords["term"] == ("Intercept", "x", "year")
    assert model("scale(year) + rw2(year)").coords["term"] == ("Intercept", "x", "scale(year)")


@pytest.mark.parametrize(
    ("terms", "parameters"),
    [
        ("(1 | area)", ["area_variance", "domain_variance"]),
        ("ar1(year, by=area)", ["local_trend_variance", "local_trend_autocorrelation"]),
        (
            'rw1(year) + ar1(year, name="cycle")',
            ["trend_variance", "cycle_variance", "cycle_autocorrelation", "domain_variance"],
        ),
        ("1", ["domain_variance"]),
    ],
)
def test_the_parameters_have_their_promised_names(terms, parameters):
    built = model(terms)
    assert list(origin_of(built).specification.describe().parameters[1:]) == parameters
    assert set(parameters) <= set(built.named_vars)


def test_uncorrelated_errors_give_the_plain_model():
    plain, other = (
        sae.fit(model("1", sampling_correlation=given), seed=1) for given in (None, {"year": [0]})
    )
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(other.estimates()[columns], plain.estimates()[columns], rtol=1e-6)
    assert other.loo().elpd == pytest.approx(plain.loo().elpd, abs=0.3)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("bym2(area)", {"neighbours": None}, "needs neighbours="),
        ("rw1(year)", {"neighbours": PAIRS}, "no spatial term"),
        ("bym2(area) + sar(area)", {}, "both have a parameter 'spatial_variance'.*name="),
        ("rw1(year) + ar1(year)", {}, "both have a parameter 'trend_variance'"),
        ("rw1(year) + rw1(year)", {}, "twice"),
        ("rw1(area)", {}, "cannot serve as time"),
        ("rw1(x)", {}, "cannot serve as time"),
        ("rw1(yaer)", {}, "'year'"),
        ("rw1(y)", {}, "cannot be the response"),
        ("s(year, by=area)", {}, "Cannot read 'by=area'"),
        ("x:bym2(area)", {}, "term of its own"),
        ("rw1(log(year))", {}, "term of its own"),
        ("rw1(year)", {"prior": {"spatial_share": pm.Beta.dist(2, 2)}}, "no parameter"),
        ("ar1(year)", {"prior": {"trend_autocorrelation": pm.Normal.dist()}}, r"outside \(-1, 1\)"),
        ("1", {"sampling_correlation": [0.5]}, "maps a column"),
        ("1", {"sampling_correlation": {"x": [0.5]}}, "one of the columns in area"),
        ("1", {"sampling_correlation": {"year": [1.0]}}, "between -1 and 1"),
        ("1", {"sampling_correlation": {"year": [0.9]}}, "No sampling errors can have"),
    ],
)
def test_bad_terms_are_refused_by_name(terms, options, message):
    with pytest.raises(sae.InputError, match=message):
        model(terms, **options)


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")  # of pairs that were mended
@pytest.mark.parametrize("kind", ["bym2", "sar"])
def test_a_factor_too_large_for_memory_is_refused_by_its_term(monkeypatch, kind):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"area": range(3000), "y": rng.normal(size=3000), "se": 1.0})
    anywhere = pd.DataFrame({"a": np.arange(3000).repeat(5), "b": rng.integers(3000, size=15000)})
    monkeypatch.setattr("sae_pymc.numerics.sparse.system.available_memory", lambda: 5e7)
    with pytest.raises(sae.InputError, match=rf"term {kind}\(area\)"):
        sae.fay_herriot(f"y ~ {kind}(area)", frame, area="area", se="se", neighbours=anywhere)


def british(external_data, terms, rows, area):
    frame = pd.read_csv(external_data / "gb_employment.csv").query(rows)
    pairs = external_data / "neighbours/gb_districts.csv" if terms[:3] in ("bym", "sar") else None
    return sae.fay_herriot(
        f"estimate ~ {terms}", frame, area=area, se="se", zero_variance="unsampled",
        neighbours=pairs,
    )  # fmt: skip


def assert_meets(fit, expected, accuracy, elpd, elpd_accuracy):
    """``expected`` has the means and the sds, and ``accuracy`` is in those sds."""
    found = fit.estimates().loc[expected.index, ["estimate", "sd"]].to_numpy()
    assert np.abs((found - expected.to_numpy()) / expected.to_numpy()[:, 1:]).max() < accuracy
    assert fit.loo().elpd == pytest.approx(elpd, abs=elpd_accuracy)


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")  # of the inputs, not of convergence
class TestReferences:
    @pytest.mark.parametrize(("kind", "elpd"), [("bym2", -1073.66), ("sar", -1073.33)])
    def test_british_districts(self, external_data, kind, elpd):
        fit = sae.fit(british(external_data, f"{kind}(area)", "year == 2023", "area"), seed=1)
        expected = pd.read_csv(REFERENCE / "gb_spatial.csv", index_col="area").filter(like=kind)
        assert_meets(fit, expected, 0.002, elpd, 0.15)

    @pytest.mark.parametrize(
        ("name", "terms", "elpd"),
        [("rao_yu", "(1 | area) + ar1(year, by=area)", -751.5), ("space_time", SPACE_TIME, -747.4)],
    )
    def test_scotland_over_ten_years(self, external_data, name, terms, elpd):
        rows = "area.str.startswith('S') and year >= 2014"
        fit = sae.fit(british(external_data, terms, rows, ["area", "year"]), seed=1)
        expected = pd.read_csv(REFERENCE / "scotland_space_time.csv", index_col=["area", "year"])
        assert_meets(fit, expected.filter(like=name), 0.03, elpd, 0.3)

    @pytest.mark.slow
    def test_us_counties(self, external_data):
        counties = pd.read_csv(external_data / "us_county_poverty.csv")
        built = sae.fay_herriot(
            "poverty ~ food_stamps + bym2(fips)", counties, area="fips", variance="variance",
            neighbours=external_data / "neighbours/us_counties.csv",
        )  # fmt: skip
        expected = pd.read_csv(REFERENCE / "us_county_bym2.csv", index_col="fips")
        assert_meets(sae.fit(built, draws=500, seed=1), expected, 0.002, 6412.9, 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # a low ESS widens the allowance instead
def test_nuts_agrees_with_correlated_errors_exact_areas_and_the_users_priors():
    options = SETTINGS["rotating"][1] | SETTINGS["exact_areas"][1] | SETTINGS["exact_figures"][1]
    prior = {
        "coefficients": pm.Normal.dist([2, 0], [1, 0.3]),
        "spatial_share": pm.Beta.dist(4, 2),
        "trend_variance": pm.InverseGamma.dist(4, 2),
        "local_trend_autocorrelation": pm.Uniform.dist(-0.5, 0.7),
    }
    built = model(SPACE_TIME, **options, prior=prior)
    fast = sae.fit(built, seed=1)
    assert fast.method == "gibbs"
    assert_deterministics_follow(built, fast)
    assert_fits_agree(fast, sae.fit(built, method="nuts", seed=2))
