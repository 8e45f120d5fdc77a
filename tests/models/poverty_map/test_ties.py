"""The two-part model for a mass of ties, against its parts fitted alone."""

import numpy as np
import pytest

import sae_pymc as sae
from sae_pymc.models.poverty_map.ties import heap
from tests.agreement import assert_mean, assert_same_distribution, mean_and_error
from tests.models.poverty_map.cases import country, with_zeros

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


@pytest.mark.parametrize(
    ("tied", "count", "found"),
    [(0, 30, 0), (500, 30, 500), (3, 30, 3), (50, 30, None), (0, 9, None), (0, 10, None)],
)
def test_a_heap_is_a_tenth_of_the_survey_at_either_end(tied, count, found):
    values = np.append(np.arange(100) + 0.5, np.full(count, tied))
    assert heap(values, np.ones(len(values))) == found


@pytest.mark.parametrize(
    ("terms", "options"),
    [("", {"clusters": "cluster"}), ("+ (1 | region) + (0 + x | area) + (1 | cluster)", {})],
)
def test_the_parts_are_a_binomial_and_a_map_of_the_others(terms, options):
    survey, census = with_zeros().values()
    options |= {"area": "area", "population": census}
    of_maps = {"transform": None, "indicators": ["mean", "headcount", "median"], "line": 1e-9}
    survey = survey.assign(income=survey["income"] + 2000 * (survey["income"] > 0))
    whole, others = (
        sae.fit(sae.poverty_map(f"income ~ x {terms}", rows, **options, **of_maps), seed=1)
        for rows in (survey, survey[survey["income"] > 0])
    )
    none = survey.assign(none=survey["income"] == 0)
    ties = sae.fit(sae.binomial(f"none ~ x {terms}", none, **options), seed=2)
    both, alone, counted = (fit.idata.posterior for fit in (whole, others, ties))
    for name in ("coefficients", "area_variance", "cluster_variance"):
        assert_same_distribution(both[name], alone[name])
        assert_same_distribution(both[f"tie::{name}"], counted[name])
    # Those under so low a line are those who have nothing.
    shares = both["area_mean"].sel(category="headcount")
    share, error = mean_and_error(counted["area_mean"])
    assert_mean(shares, share, 5 * error)
    medians = both["area_mean"].sel(category="median").to_numpy()
    assert (medians[shares > 0.5] == 0).all()
    assert (medians[shares < 0.5] > 1000).all()
    for leave_out in (None, "area"):
        one, two, three = (
            fit.loo(leave_out=leave_out).elpd_i.sum() for fit in (whole, others, ties)
        )
        assert one == pytest.approx(two + three, abs=1.5)


def test_replicates_have_the_heap_and_a_logarithm_takes_it():
    tables = with_zeros()
    made = sae.poverty_map("income ~ x", **tables, area="area", transform="log", clusters="cluster")
    replicates = sae.fit(made, draws=100, seed=1).idata.posterior_predictive
    for name in ("y", "y_same_area"):
        share = float((replicates[name] == 0).mean())
        assert share == pytest.approx((tables["data"]["income"] == 0).mean(), abs=0.02)


def test_a_probability_beside_a_density_warns():
    fits = {
        name: sae.fit(getattr(sae, name)("income ~ x", **with_zeros(), area="area"), draws=50)
        for name in ("poverty_map", "nested_error")
    }
    with pytest.warns(sae.FitWarning, match="a probability, and the other a density"):
        sae.compare(fits)


def test_where_the_others_cannot_be_fitted_alone_the_fit_says_so():
    survey, census = country().values()
    survey, census = (table.assign(idle=(table["x"] < -0.5) * 1) for table in (survey, census))
    survey["income"] *= 1 - survey["idle"]
    made = sae.poverty_map("income ~ x + idle", survey, area="area", population=census)
    said = " ".join(sae.fit(made, draws=50, seed=1).warnings)
    assert "cannot be fitted alone. Among them: 'idle' is zero for all" in said
