"""The horseshoe's chains against dense matrices, NUTS and a real population; and its input."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sae_pymc as sae
from sae_pymc.inputs.random_terms import split_terms
from tests import surveys
from tests.agreement import assert_fits_agree, assert_mean
from tests.models.test_every_term import NORMAL_AND_COUNTS, TAKE_TERMS, model

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


def areas(count=30, covariates=3, seed=0):
    """The first two covariates are nearly the same, and only they matter."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, covariates))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    table = pd.DataFrame(x, columns=[f"x{index}" for index in range(covariates)])
    truth = x[:, 0] + rng.normal(0, 0.3, count)
    return table.assign(area=range(count), se=0.5, y=rng.normal(truth, 0.5), truth=truth)


def fitted(table, formula="y ~ horseshoe(x0 + ... + x2)", **options):
    return sae.fit(sae.fay_herriot(formula, table, area="area", se="se"), seed=1, **options)


def test_the_chain_agrees_with_importance_sampling_from_the_prior_on_dense_matrices():
    table, rng, count = areas(12), np.random.default_rng(1), 200_000
    x, y = stats.zscore(table[["x0", "x1", "x2"]].to_numpy()), table["y"].to_numpy()
    scale = y.std(ddof=1)
    slab = 2 * scale**2 / rng.gamma(2, size=(count, 1))
    overall = scale / np.sqrt(12) * np.abs(rng.standard_cauchy((count, 1)))
    squares = (overall * rng.standard_cauchy((count, 3))) ** 2
    variances, area = slab * squares / (slab + squares), (scale * rng.normal(size=count)) ** 2
    centred = y - y.mean()  # the covariates are centred, so the intercept is apart
    covariance = (x * variances[:, None]) @ x.T + (area + 0.25)[:, None, None] * np.eye(12)
    solved = np.linalg.solve(covariance, np.broadcast_to(centred[:, None], (count, 12, 1)))[..., 0]
    deviance = np.linalg.slogdet(covariance)[1] - np.log(area + 0.25) + solved @ centred
    weights = special.softmax(-deviance / 2)

    posterior = fitted(table, draws=2000).idata.posterior
    for draws, values in [
        (posterior["horseshoe_effect"], variances * (solved @ x)),
        (np.log(posterior["horseshoe_global_scale"]), np.log(overall[:, 0])),
        (np.log(posterior["horseshoe_slab_variance"]), np.log(slab[:, 0])),
        (posterior["area_mean"], y - 0.25 * solved),
    ]:
        mean = weights @ values
        assert_mean(draws, mean, 4 * np.sqrt(weights**2 @ (values - mean) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "factory",
    [
        name if name in NORMAL_AND_COUNTS else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in TAKE_TERMS
    ],
)
def test_nuts_agrees(factory):
    built = model(factory, "horseshoe(x + size + district + year) + (1 | area:year)")
    assert_fits_agree(sae.fit(built, seed=1), sae.fit(built, method="nuts", seed=2))


def test_more_covariates_than_areas_are_fitted_and_the_summary_and_figure_name_the_right_ones():
    table = areas(40, 60).assign(twin=lambda table: table["x5"])
    fit = fitted(table, "y ~ horseshoe(x0 + ... + x59 + twin)", draws=250)
    effects = fit.summary()["mean"].filter(like="horseshoe_effect").abs()
    assert set(effects.nlargest(2).index) == {"horseshoe_effect[x0]", "horseshoe_effect[x1]"}
    labels = [label.get_text() for label in fit.plot_covariates(5).get_yticklabels()]
    assert (len(labels), set(labels[:2])) == (5, {"x0", "x1"})
    error = fit.estimates()["estimate"].to_numpy() - table["truth"]
    assert error.std() < 0.75 * (table["y"] - table["truth"]).std()


def test_the_covariates_units_do_not_matter():
    table = areas()
    other = table.assign(x0=1e6 * table["x0"] + 3e7, x2=1e-6 * table["x2"])
    assert_fits_agree(fitted(table), fitted(other))


def smokers(folder, seed):
    """The share of smokers in 120 area units, observed with an error of 0.06."""
    rng = np.random.default_rng(seed)
    table = pd.read_csv(folder / "nz_2013_area_units.csv").dropna().sample(120, random_state=rng)
    truth = table.pop("PropSmoker2013").to_numpy()
    formula = f"y ~ horseshoe({table.columns[1]} + ... + {table.columns[-1]})"
    table = table.assign(y=rng.normal(truth, 0.06), se=0.06)
    return sae.fay_herriot(formula, table, area="area_unit", se="se"), truth


def test_on_70_real_covariates_it_is_accurate_and_covers(external_data):
    errors, covered = [], []
    for seed in range(10):
        built, truth = smokers(external_data, seed)
        table = sae.fit(built, draws=100, seed=seed).estimates()
        errors.append(table["estimate"] - truth)
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert np.sqrt(np.mean(np.square(errors))) <= 0.029
    assert np.mean(covered) >= 0.92


def test_three_dots_stand_for_the_columns_between():
    (term,) = split_terms("y ~ horseshoe(a + ... + `d d` + z)", ["z", "a", "b", "c", "d d"])[1]
    assert term.covariates == ("a", "b", "c", "d d", "z")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("horseshoe(x2 + ... + x0)", "'x0' does not come after 'x2'"),
        ("horseshoe(x0 + ...)", "Name both"),
        ("horseshoe(x0 + ... + x9)", "no column 'x9'"),
        ("horseshoe(x0 + x1 + x0)", "'x0' twice"),
        ("horseshoe(x0 + ... + truth)", "cannot be the response"),
        ("horseshoe(x0) + horseshoe(x1, name='b')", "one horseshoe"),
        ("horseshoe(log(x0) + x1)", "on columns as they stand"),
        ("horseshoe(se)", "No covariate of horseshoe"),
        ("horseshoe(x0 + gaps)", "'gaps'.*missing"),
    ],
)
def test_a_term_that_cannot_be_meant_is_refused(terms, message):
    with pytest.raises(sae.InputError, match=message):
        fitted(areas().assign(gaps=lambda table: table["x2"].shift()), f"y ~ {terms}")


def test_a_constant_covariate_is_named_and_a_fit_without_the_term_has_no_figure(milk_fit):
    assert "one value of 'se'" in str(fitted(areas(), "y ~ horseshoe(x0 + se)", draws=10))
    with pytest.raises(sae.InputError, match="no horseshoe"):
        milk_fit.plot_covariates()


def test_a_code_for_missing_in_an_unsampled_area_warns():
    table = areas()
    table.loc[3, ["y", "x2"]] = np.nan, -999
    assert "'x2' is far out in '3'" in " ".join(fitted(table, draws=10).warnings)


@pytest.mark.parametrize("factory", ["mixed_model", "binomial", "poverty_map"])
def test_a_census_in_another_unit_warns(factory):
    units = surveys.population(areas=20)
    units["z"] = np.random.default_rng(1).normal(5, 1, len(units))
    formula = (
        f"{'yes' if factory == 'binomial' else 'y'} ~ s(x) + horseshoe(z + region) + (1 | area)"
    )

    def said(census):
        sample = surveys.in_each_area(units)
        return surveys.outcome(
            lambda: getattr(sae, factory)(formula, sample, area="area", population=census), draws=10
        )[1]

    assert "'z'" not in said(units.drop(columns="village"))
    assert "'z' averages" in said(units.drop(columns="village").assign(z=2 * units["z"]))


def test_counts_refuse_the_means_of_a_units_covariate():
    units = surveys.population(areas=20)
    with pytest.raises(sae.InputError, match="looks like a mean"):
        sae.binomial(
            "yes ~ horseshoe(x)", surveys.in_each_area(units), area="area",
            population=surveys.area_table(units), size="N",
        )  # fmt: skip
