"""A fit that contradicts its own survey, or leaves the data's range, says so."""

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from sae_pymc.results.checks import agreement
from tests import surveys

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


def fit(direct, se, formula="y ~ 1", **options):
    table = pd.DataFrame(
        {"area": range(len(direct)), "y": direct, "se": se, "x": np.arange(len(direct))}
    )
    model = sae.fay_herriot(formula, table, area="area", se="se", **options)
    return sae.fit(model, seed=1, draws=200)


def test_a_model_below_its_survey_warns_everywhere(tmp_path):
    direct = 1000 * np.random.default_rng(0).lognormal(0, 0.6, 300)
    found = fit(direct, 0.5 * direct, transform="log")
    about_logs, warning = found.warnings
    assert "11% too low" in about_logs
    assert "below its own survey" in warning
    assert f"{float(f'{direct.mean():.3g}'):,.0f}" in warning
    assert found.diagnostics().checks.loc["survey", "status"] == "look"
    found.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("below its own survey") < page.index("<svg")


def test_a_sample_stratified_by_a_covariate_is_no_contradiction():
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(range(40), 500), "rich": rng.random(20_000) < 0.2})
    census["y"] = 10 + 10 * census["rich"] + rng.normal(size=20_000)
    sample = census.groupby(["area", "rich"]).head(20).query("not rich or index % 2 == 0")
    found = sae.fit(sae.nested_error("y ~ rich", sample, area="area", population=census), seed=1)
    assert sample["y"].mean() - found.estimates()["estimate"].mean() > 1
    assert found.warnings == ()


@pytest.mark.parametrize(
    ("direct", "se", "words"),
    [
        (np.linspace(0.9, 1, 30), 0.03, "between 0 and 1"),
        (np.linspace(90, 100, 30), 3, "between 0 and 100"),
        (np.linspace(0, 4, 30) ** 2, 2, "never negative"),
    ],
)
def test_leaving_the_plain_range_warns(direct, se, words):
    assert any(words in text for text in fit(direct, se, "y ~ x").warnings)
    assert fit(direct - direct.mean(), se, "y ~ x").warnings == ()


def test_a_little_spill_of_amounts_is_a_note():
    found = fit(np.linspace(4, 40, 30), 8, "y ~ x")
    assert found.warnings == ()
    assert "never negative" in repr(found)


def test_the_failing_figure_leads():
    direct = 1000 * np.random.default_rng(0).lognormal(0, 0.6, 300)
    checks = fit(direct, 0.3 * direct, transform="log").diagnostics().checks
    assert checks.loc["bias", "status"] == "look"
    assert checks.loc["bias", "finding"].startswith("The model runs")
    direct = np.append(np.random.default_rng(0).normal(size=99), 8)
    assert (
        fit(direct, 0.5).diagnostics().checks.loc["residuals", "finding"].startswith("The largest")
    )


def test_the_largest_of_skewed_scores_is_judged_against_the_next():
    rng = np.random.default_rng(0)
    samples = [rng.lognormal(size=2000) for _ in range(100)]
    p_values = [agreement.largest_p_value((x - x.mean()) / x.std())[0] for x in samples]
    assert np.mean(np.array(p_values) < 0.01) <= 0.05
    assert agreement.largest_p_value(np.append(samples[0] - samples[0].mean(), 5000))[0] < 0.001


def test_the_message_on_the_range_counts_the_tables_own_intervals():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(300), "se": 0.05, "y": rng.beta(1.2, 8, 300)})
    fit, text = surveys.outcome(
        lambda: sae.fay_herriot("y ~ 1", table, area="area", se="se"), draws=1000
    )
    lower = fit.estimates()["lower"]
    assert f"{(lower < 0).sum()} of 300 intervals" in text
    assert f"as far as {lower.min():.3g}" in text


@pytest.mark.parametrize("factory", ["nested_error", "binomial", "poverty_map"])
def test_a_sound_poststratification_may_differ_from_its_sample(factory):
    units = surveys.population()
    units["x"] = (units["x"] > 0) * 1.0
    rng = np.random.default_rng(1)
    units["y"] = 10 + 2 * units["x"] + rng.normal(size=len(units))
    units["yes"] = (rng.random(len(units)) < 0.3 + 0.4 * units["x"]) * 1
    sample = units.drop(columns="village").sample(
        2000, weights=1 + 1.5 * units["x"], random_state=1
    )
    fit, text = surveys.outcome(lambda: surveys.model(factory, sample, units), draws=250)
    table = fit.estimates()
    assert (table["direct"] - table["estimate"]).mean() > table["sd"].mean()
    assert not text
    assert fit.diagnostics().checks.loc["bias", "status"] == "ok"


def test_the_arcsines_allowance_does_not_inflate_a_rare_trait():
    """Most areas have next to no case."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(10):
        n, share = rng.integers(4, 30, 150), rng.beta(0.25, 5, 150)
        table = pd.DataFrame({"area": range(150), "n": n, "direct": rng.binomial(n, share) / n})
        table = table.assign(smoothed_se=0.1, smoothed_arcsine_se=0.5 / np.sqrt(n))
        inside = np.sqrt(table["direct"] * (1 - table["direct"]) / n)
        table["smoothed_se"] = inside.where(inside > 0, 0.1)
        made = sae.fay_herriot(
            "direct ~ 1", table, area="area", se="smoothed_se", transform="arcsine"
        )
        fit = sae.fit(made, draws=100, seed=1)
        errors.append(fit.estimates()["estimate"].mean() / share.mean())
    assert np.mean(errors) == pytest.approx(1, abs=0.08)
