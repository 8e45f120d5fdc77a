"""A poverty map with further terms: its chain, its likelihood and its census."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.numerics.run import Run
from tests import dense_terms
from tests.agreement import assert_fits_agree, assert_same_distribution
from tests.models.poverty_map.cases import PAIRS, country
from tests.models.poverty_map.test_census import SIZES, shortcuts_taken

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


def tables(**options):
    found = country(**options)
    return {role: table.assign(year=table.index % 4) for role, table in found.items()}


def model(terms, found=None, **options):
    options = {"area": "area", "transform": "log", "indicators": ["mean"]} | options
    neighbours = PAIRS.iloc[:10].astype(int) if "bym2" in terms else None
    return sae.poverty_map(
        f"income ~ x + {terms}", **found or tables(), neighbours=neighbours, **options
    )


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("subarea", ["", " + (1 | cluster)"])
def test_a_term_without_variance_leaves_the_plain_model(subarea, weights):
    """The two chains and the two likelihoods share no algebra."""
    found = tables()
    plain = sae.fit(model(f"(1 | area){subarea}", found, weights=weights), seed=1)
    prior = {"area_x_slope_variance": pm.InverseGamma.dist(50, 1e-9)}
    more = sae.fit(model(f"(0 + x | area){subarea}", found, prior=prior, weights=weights), seed=2)
    if weights:  # the second stage does not know the prior, and so differs
        for name in ("unadjusted_coefficients", "unit_variance", "area_variance", "variance_cv"):
            assert_same_distribution(plain._record.posterior[name], more._record.posterior[name])
    else:
        assert_fits_agree(plain, more)

    draws = {name: values[::20] for name, values in more._record.samples.items()}
    ours, theirs = more._record.likelihood, plain._record.likelihood
    if not (weights and subarea):
        np.testing.assert_allclose(
            ours.log_density(draws, slice(None)), theirs.log_density(draws, slice(None)), atol=1e-6
        )
    # An area's own variance is integrated out exactly on one side, and on average on the other.
    ratio = np.exp(theirs.area_log_density(draws) - ours.area_log_density(draws))
    assert np.abs(np.log(ratio.mean(0))).max() < 0.1


@pytest.mark.parametrize("transform", ["log", None])
def test_households_areas_and_years_left_out_agree_with_dense_matrices(transform):
    found = tables(sampled=12)
    terms = "bym2(area) + (1 | region) + rw1(year) + (0 + x | region) + (1 | cluster)"
    built = model(terms, found, area=["area", "year"], transform=transform)
    specification, survey = origin_of(built).specification, found["data"]
    drawn = {name: values[:1] for name, values in specification._pilot.items()}
    one = {name: values[0] for name, values in drawn.items()}
    likelihood, census = specification.likelihood(), found["population"]

    # The map and the years are the census's, so the covariance is taken over both tables.
    both, seen = pd.concat([survey, census]), np.arange(len(survey))
    calls = [(term.call, term.parameters) for term in specification.data.terms.each]
    covariance = sum(
        dense_terms.covariance(
            call, both, np.arange(len(both)) < len(survey), *(one[name] for name in names),
            pairs=PAIRS.iloc[:10].astype(int),
        )[np.ix_(seen, seen)]
        for call, names in calls
    )  # fmt: skip
    domain = likelihood.area
    same = domain[:, None] == domain
    own = one["household_variance"][domain] if transform else one["unit_variance"]
    cluster = same & np.equal.outer(*[survey["cluster"].to_numpy()] * 2)
    errors = np.eye(len(seen)) + cluster * one["cluster_variance"] / one["unit_variance"]
    covariance += one["area_variance"] * same + errors * own
    y = survey["income"].to_numpy()
    residual = (np.log(y) if transform else y) - likelihood.design @ one["coefficients"]

    def expected(group):
        members = [np.flatnonzero(group == each) for each in np.unique(group)]
        jacobian = np.bincount(group, -np.log(y))[np.unique(group)] if transform else 0
        return dense_terms.left_out(residual, covariance, members) + jacobian

    np.testing.assert_allclose(likelihood.log_density(drawn, slice(None))[0], expected(seen))
    sampled, first = np.unique(domain, return_index=True)
    for group in (np.searchsorted(sampled, domain), survey["year"].to_numpy()):
        found_density = likelihood.group_log_density(drawn, group)[0]
        if transform:
            of_variances = likelihood._without_own_variance(drawn, sampled)[0]
            found_density -= np.bincount(group[first], of_variances)
        np.testing.assert_allclose(found_density, expected(group))


def test_each_census_household_gets_its_own_effects():
    """With next to no error, an area's mean follows from the draws by hand."""
    found = tables()
    built = model("bym2(area) + rw2(year) + (0 + x | region) + (1 | cluster)", found)
    specification, census = origin_of(built).specification, found["population"]
    drawn = {name: values[:3] for name, values in specification._pilot.items()}
    drawn["household_variance"] = 1e-16 * drawn["household_variance"]

    def effect(name, labels):
        dimension = built.named_vars_to_dims[name][0]
        position = pd.Index(built.coords[dimension]).astype(str).get_indexer(labels.astype(str))
        return np.where(position < 0, 0, drawn[name][:, position])

    design = np.column_stack([np.ones(len(census)), census["x"], census["year"] - 1.5])
    log = drawn["coefficients"] @ design.T + effect("spatial_effect", census["area"])
    log += effect("trend_effect", census["year"])
    log += effect("region_x_slope_effect", census["region"]) * census["x"].to_numpy()
    log += effect(
        "cluster_effect", census["area"].astype(str) + ", " + census["cluster"].astype(str)
    )
    expected = pd.DataFrame(np.exp(log).T).groupby(census["area"], sort=False).mean().T
    np.testing.assert_allclose(specification.simulator.simulate(drawn)[..., 0], expected, 1e-4)


@pytest.mark.slow
def test_the_shortcut_serves_cells_within_areas():
    found = tables(sizes=SIZES, sampled=60, sd=0.8, clusters=2)
    built = model("rw1(year) + (1 | region)", found, indicators=["mean", "headcount"])
    specification = origin_of(built).specification
    drawn = specification.posterior.draw(Run(6000, 4, np.random.default_rng(1)))
    fast = specification.simulator.simulate(drawn)
    slow = specification.simulator.simulate_in_memory(drawn)
    assert shortcuts_taken(specification, drawn) >= 1
    assert np.max(np.abs(fast.mean(0) - slow.mean(0)) / slow.std(0)) < 0.05


def test_a_region_is_one_effect_for_all_its_areas():
    posterior = sae.fit(model("(1 | region)"), draws=20, seed=1).idata.posterior
    assert sorted(posterior["region_level"].to_numpy()) == [0, 1, 2]
    assert "area_effect" in posterior


def test_a_group_that_the_census_lacks_is_refused():
    found = tables()
    found["population"] = found["population"].drop(columns="region")
    with pytest.raises(sae.InputError, match="population has no column 'region'"):
        model("(1 | region)", found)
