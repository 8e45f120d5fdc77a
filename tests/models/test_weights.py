"""Survey weights in the linear unit-level models. The contract suite has their cases too."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.inputs.unit_level import unit_level_data
from tests.agreement import assert_fits_agree

pytestmark = pytest.mark.filterwarnings("error::sae_pymc.FitWarning")

AREAS = 16
CHAIN = {area: [area + 1] for area in range(AREAS - 1)}
MODELS = {
    "nested": (sae.nested_error, "y ~ x", {}),
    "unequal": (sae.nested_error, "y ~ x", {"variance_by": "region"}),
    "mixed": (sae.mixed_model, "y ~ x + (1 | area)", {}),
    "clusters": (sae.mixed_model, "y ~ x + (1 | area/cluster)", {}),
    "spatial": (sae.mixed_model, "y ~ x + bym2(area)", {"neighbours": CHAIN}),
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def units(clusters=20, size=25, cluster_sd=0.0):
    rng = np.random.default_rng(0)
    cluster = np.arange(AREAS * clusters).repeat(size)
    area, x = cluster // clusters, rng.normal(5, 1, len(cluster))
    shared = cluster_sd * rng.standard_normal(AREAS * clusters)[cluster]
    error = rng.standard_normal(len(cluster))
    y = 10 + 2 * x + 0.6 * rng.standard_normal(AREAS)[area] + shared + error
    return pd.DataFrame(
        {"area": area, "region": area % 2, "cluster": cluster, "x": x, "y": y}
    ).assign(shared=shared, error=error)


def informative(population, rate=0.02, seed=1):
    """Units with a negative error are four times as likely to be taken. The last area has none."""
    chance = rate * np.where(population["error"] < 0, 4, 1)
    taken = np.random.default_rng(seed).random(len(chance)) < chance
    return population.assign(weight=1 / chance)[taken & (population["area"] < AREAS - 1)]


def model(name, sample, population=None, formula=None, **more):
    factory, usual, options = MODELS[name]
    population = (units() if population is None else population).drop(columns="y")
    options = options | {"weights": "weight"} | more
    return factory(formula or usual, sample, area="area", population=population, **options)


def fitted(name, sample, population=None, **more):
    return sae.fit(model(name, sample, population, **more), seed=1, chains=2)


def draws(fit):
    return fit._record.samples["area_mean"]


def notes(fit):
    return " ".join(fit._record.description.notes)


def weighted_means(sample):
    return (sample["y"] * sample["weight"]).groupby(sample["area"]).sum() / sample.groupby("area")[
        "weight"
    ].sum()


@each_model
def test_equal_weights_give_the_unweighted_draws(name):
    sample = informative(units()).assign(weight=37.5)
    fit = fitted(name, sample)
    np.testing.assert_array_equal(draws(fit), draws(fitted(name, sample, weights=None)))
    assert "all equal" in notes(fit)


@each_model
def test_the_scale_of_the_weights_does_not_matter(name):
    sample = informative(units())
    fit, rescaled = fitted(name, sample), fitted(name, sample.assign(weight=sample["weight"] / 7e4))
    np.testing.assert_allclose(draws(fit), draws(rescaled), rtol=1e-6)
    assert "pseudo-posterior" in notes(fit)
    assert "The weights matter:" in notes(fit)
    np.testing.assert_allclose(fit.estimates()["direct"][:-1], weighted_means(sample))


@each_model
def test_nearly_equal_weights_give_nearly_the_unweighted_fit(name):
    sample = informative(units())
    sample = sample.assign(weight=1 + 1e-7 * sample["x"])
    weighted, plain = fitted(name, sample), fitted(name, sample, weights=None)
    assert_fits_agree(weighted, plain)


@each_model
def test_an_informative_sample_leaves_no_bias(name):
    truth, sample = units().groupby("area")["y"].mean(), informative(units(), 0.1)
    table = fitted(name, sample).estimates()
    scores = (table["estimate"] - truth) / table["sd"]
    assert abs(scores.mean()) < 3.5 / np.sqrt(AREAS)
    assert 0.5 < scores.std() < 1.6
    plain = fitted(name, sample, weights=None).estimates()
    assert ((plain["estimate"] - truth) / plain["sd"]).mean() < -3


def test_clusters_chosen_by_their_effect_leave_no_bias():
    population = units(400, 10, 1.0)
    chance = np.where(population["shared"] < 0, 0.12, 0.03)
    taken = np.random.default_rng(2).random(AREAS * 400)[population["cluster"]] < chance
    sample = population.assign(weight=1 / chance)[taken]
    truth = population.groupby("area")["y"].mean()
    fit = fitted("clusters", sample, population)
    table = fit.estimates()
    scores = (table["estimate"] - truth) / table["sd"]
    assert abs(scores.mean()) < 3.5 / np.sqrt(AREAS)
    assert scores.std() < 1.6
    plain = fitted("clusters", sample, population, weights=None).estimates()
    assert (plain["estimate"] - truth).mean() < -0.3


def test_known_variances_give_the_estimator_of_you_and_rao():
    """Their equations for β and for the area means, in a population too large to matter."""
    sample, ratio = informative(units()), 0.3
    sample = sample.assign(weight=sample["weight"] * (1 + sample["area"]))
    areas = units().groupby("area")[["x", "y"]].mean().assign(size=1e12).reset_index()
    fit = fitted("mixed", sample, areas, size="size", variance_ratios=ratio)

    w, area = sample["weight"].to_numpy(), sample["area"].to_numpy()
    rows = np.column_stack([np.ones(len(w)), sample[["x", "y"]]])
    shares = (area == np.arange(AREAS - 1)[:, None]) * w
    shares /= shares.sum(1, keepdims=True)
    gamma, means = ratio / (ratio + (shares**2).sum(1)), shares @ rows
    products = (rows[:, :2].T * w) @ (rows - (gamma[:, None] * means)[area])
    beta = np.linalg.solve(products[:, :2], products[:, 2])
    effects = np.append(gamma * (means[:, 2] - means[:, :2] @ beta), 0)
    np.testing.assert_allclose(
        fit.estimates()["estimate"], beta[0] + beta[1] * areas["x"] + effects
    )


def test_a_term_across_the_areas_does_not_blow_up_the_intercept():
    population = units().assign(kind=np.arange(len(units())) % 6)
    population["y"] += 3 * np.sin(population["kind"])
    sample = informative(population, 0.1).query("kind < 5")
    sample = sample.assign(weight=sample["weight"] * (1 + sample["area"]))
    with pytest.warns(sae.FitWarning, match="level '5' of 'kind'"):
        fit = fitted("mixed", sample, population, formula="y ~ x + (1 | area) + (1 | kind)")
    posterior = fit._record.samples
    change = posterior["coefficients"] - posterior["unadjusted_coefficients"]
    assert np.abs(change[:, 0]).mean() < 0.5


@each_model
def test_the_sample_benchmark_is_the_weighted_one(name):
    sample = informative(units())
    sample = sample.assign(
        weight=sample["weight"] / sample.groupby("area")["weight"].transform("sum")
    )
    fit = fitted(name, sample, benchmark="sample")
    np.testing.assert_allclose(
        draws(fit).mean(1), np.average(sample["y"], weights=sample["weight"])
    )


@each_model
def test_an_area_that_is_sampled_whole_is_known(name):
    whole = units().query("area == 0")
    sample = pd.concat(
        [whole.assign(weight=whole["x"] ** 2), informative(units()).query("area > 0")]
    )
    row = fitted(name, sample).estimates().loc[0]
    np.testing.assert_allclose(row[["direct", "lower", "upper"]].astype(float), whole["y"].mean())


@pytest.mark.parametrize("name", ["nested", "clusters", "spatial"])
def test_leaving_out_follows_the_dense_formulas(name):
    population = units(3, 10, 0.5)
    sample = informative(population, 0.15)
    sample = sample.assign(weight=sample["weight"] * (1 + sample["cluster"] % 3))
    likelihood = origin_of(model(name, sample, population)).specification.likelihood()
    unit, of_area, of_cluster, beta = 1.3, 0.4, 0.7 if name == "clusters" else 0.0, [9.5, 2.1]
    values = {
        "unit_variance": unit, "area_variance": of_area, "area_cluster_variance": of_cluster,
        "spatial_variance": of_area, "spatial_share": 1e-9, "unadjusted_coefficients": beta,
    }  # fmt: skip
    posterior = {key: np.array([value]) for key, value in values.items()}

    own = sample.query("area == 0")
    residual, w = (own["y"] - beta[0] - beta[1] * own["x"]).to_numpy(), own["weight"].to_numpy()
    power = w * w.sum() / (w**2).sum()
    same = np.equal.outer(*[own["cluster"].to_numpy()] * 2)
    cluster_power = same @ power**2 / (same @ power)
    covariance = of_area + of_cluster * same / cluster_power + np.diag(unit / power)
    error, variance = likelihood.left_out(posterior, slice(0, 1))
    gain = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    assert error.item() == pytest.approx(residual[0] - gain @ residual[1:], rel=1e-5)
    # Given the area's effect, the rest of the cluster counts by its weights within the cluster.
    kept = unit / (unit + of_cluster * (same[0] @ power - power[0]) / cluster_power[0])
    area_variance = of_area - of_area**2 * np.linalg.inv(covariance[1:, 1:]).sum()
    expected = unit + of_cluster * kept + kept**2 * area_variance
    assert variance.item() == pytest.approx(expected, rel=1e-5)

    # The area's pseudo-likelihood, by sums over a grid of both effects.
    grid, step = np.linspace(-8, 8, 401, retstep=True)
    given_area = stats.norm.pdf(grid, 0, np.sqrt(of_area)) * step
    shifts, masses = np.zeros(1), np.ones(1)
    if of_cluster:
        shifts, masses = grid, stats.norm.pdf(grid, 0, np.sqrt(of_cluster)) * step
    for members in np.unique(same, axis=0):
        errors = residual[members] - np.add.outer(grid, shifts)[..., None]
        raised = cluster_power[members][0]
        log_density = stats.norm.logpdf(errors, 0, np.sqrt(unit)) @ power[members] / raised
        given_area *= (np.exp(log_density) @ masses) ** raised
    found = likelihood.area_log_density(posterior)[0, 0]
    assert found == pytest.approx(np.log(given_area.sum()), rel=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compare_takes_only_fits_with_the_same_weights():
    sample = informative(units())
    nested, mixed = fitted("nested", sample), fitted("mixed", sample)
    table = sae.compare({"nested": nested, "mixed": mixed})
    assert table["elpd_diff"].abs().max() < 1
    with pytest.raises(sae.InputError, match="different survey weights"):
        sae.compare({"nested": nested, "plain": fitted("nested", sample, weights=None)})


@each_model
def test_a_weight_of_zero_leaves_its_row_out(name):
    sample = informative(units()).reset_index(drop=True)
    spoilt = sample.copy()
    spoilt.loc[2, ["weight", "y"]] = 0, np.nan
    fit = fitted(name, spoilt)
    np.testing.assert_array_equal(draws(fit), draws(fitted(name, sample.drop(2))))
    assert "'weight' is zero there: row 3" in notes(fit)


@each_model
@pytest.mark.parametrize(("value", "words"), [(-1, "negative"), (np.nan, "missing")])
def test_a_bad_weight_is_refused_by_row(name, value, words):
    sample = informative(units()).reset_index(drop=True)
    sample.loc[4, "weight"] = value
    with pytest.raises(sae.InputError, match=f"{words} in row 5"):
        model(name, sample)


@each_model
def test_a_prior_that_the_second_stage_would_break_is_refused(name):
    with pytest.raises(sae.InputError, match=r"must be flat or pm\.Normal"):
        model(name, informative(units()), prior={"coefficients": pm.HalfNormal.dist(10)})


def test_a_narrow_normal_prior_holds():
    prior = {"coefficients": pm.Normal.dist([10, 2], [100, 1e-3])}
    slope = fitted("nested", informative(units()), prior=prior)._record.samples["coefficients"][
        :, 1
    ]
    assert slope.mean() == pytest.approx(2, abs=2e-4)
    assert slope.std() == pytest.approx(1e-3, rel=0.1)


def test_weights_that_leave_too_few_units_are_refused():
    sample = informative(units()).query("area < 3")
    sample = sample.assign(weight=np.where(sample["area"].duplicated(), 1, 1e6))
    with pytest.raises(sae.InputError, match=r"count as 3\.0, too few"):
        model("nested", sample)


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
def test_a_model_without_area_effects_says_what_the_weights_cannot_do():
    sample = informative(units())
    assert "need not approach" in notes(fitted("mixed", sample, formula="y ~ x + (1 | region)"))
    assert "need not approach" not in notes(fitted("mixed", sample))


def test_the_checks_against_the_survey_use_the_weights():
    """A sample chosen by its covariate is unlike the population only without its weights."""
    chance = np.where(units()["x"] > 5, 0.2, 0.04)
    taken = np.random.default_rng(3).random(len(chance)) < chance
    sample = units().assign(weight=1 / chance)[taken]
    with pytest.warns(sae.FitWarning, match="'x' averages"):
        fitted("nested", sample, weights=None)
    assert "matter little" in notes(fitted("nested", sample))


def test_the_residuals_are_judged_by_their_weights():
    """Most of the sample has a negative error, and half of the population."""
    fit = fitted("nested", informative(units(), 0.1))
    assert "by weight" in fit.diagnostics().checks.loc["residuals", "finding"]
    axes = fit.plot_residuals(ax=Figure().subplots())
    expected, found = max((line.get_xydata() for line in axes.lines), key=len).T
    assert np.median(found) < -0.3
    assert abs(np.median(found - expected)) < 0.1


def test_the_check_takes_most_of_the_bias_out_of_small_weighted_samples():
    population = units(100, 50).assign(area=lambda table: table["cluster"])
    chance = np.where(population["error"] < 0, 0.08, 0.02)
    taken = np.random.default_rng(4).random(len(chance)) < chance
    data = unit_level_data(
        "y ~ x", population.assign(weight=1 / chance)[taken], area="area",
        population=population.drop(columns="y"), size=None, weights="weight",
    )  # fmt: skip
    truth = population.groupby("area")["y"].mean().to_numpy()
    bias = np.nanmean(data.areas.direct - truth)
    assert bias < -0.15
    assert abs(np.nanmean(data.survey_estimates(np.array([10, 2]))[0] - truth)) < -bias / 2


def test_the_variances_of_a_model_with_clusters_follow_its_pseudo_likelihood():
    """With the coefficients held, all else in the posterior is the uniform correlations."""
    population, beta = units(3, 10, 0.5), np.array([9.5, 2.1])
    sample = informative(population, 0.15)
    sample = sample.assign(weight=sample["weight"] * (1 + sample["cluster"] % 3))
    prior = {"coefficients": pm.Normal.dist(beta, 1e-5)}
    specification = origin_of(model("clusters", sample, population, prior=prior)).specification
    points = np.random.default_rng(5).normal(0, 1, (6, 3))
    odds, unit = np.exp(points[:, :2]), np.exp(points[:, 2])
    posterior = {
        "unit_variance": unit, "area_variance": unit * odds[:, 0],
        "area_cluster_variance": unit * odds[:, 1], "coefficients": np.tile(beta, (6, 1)),
    }  # fmt: skip
    expected = specification.likelihood().area_log_density(posterior).sum(1)
    expected += np.log(odds / (1 + odds) ** 2).sum(1)
    assert np.ptp(specification.posterior.log_density(points) - expected) < 1e-3


@pytest.mark.parametrize(("distortion", "source"), [(0, "of its units"), (1, "direct estimates")])
def test_the_sample_benchmark_is_the_overall_mean_if_the_weights_give_the_sizes(distortion, source):
    """The mean of small areas' weighted means is biased, so it is only the second choice."""
    population = units().assign(area=lambda table: table["cluster"])
    sample = informative(units(), 0.05).assign(area=lambda table: table["cluster"])
    sample["weight"] *= 1 + 9 * distortion * sample["region"]
    built = model("nested", sample, population, benchmark="sample")
    assert source in origin_of(built).specification.constraint.text
