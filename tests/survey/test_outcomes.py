"""`direct` for several outcomes, and how their sampling errors correlate."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from sae_pymc.survey.estimates import Estimates
from tests import REFERENCES

SCHOOLS, COUNTIES = sae.datasets.california_schools()
DESIGN = {"area": "cname", "weights": "pw", "strata": "stype"}
CLUSTERED = {"weights": "w", "strata": "stratum", "clusters": "cluster"}
DOMAIN = ["cname", "outcome"]


def totals(frame, y, names, **design):
    options = {"sample": None, "incomplete": "refuse", "lonely_cluster": "adjust"}
    estimates = Estimates.read(frame, y, names, **options, **design)
    return estimates.totals, estimates.table


def rotating():
    """The sample of ``survey_covariances.R``."""
    sample = pd.read_csv(REFERENCES / "survey_sample.csv").query("stratum <= 4")
    sample = sample.assign(year=2001 + sample["household"] % 3)
    return sample[sample["cluster"] != sample["year"] - 2000].reset_index(drop=True)


def from_r():
    return pd.read_csv(REFERENCES / "survey_covariances.csv", index_col=list(range(5)))[
        "covariance"
    ]


def test_covariances_between_outcomes_and_between_years_are_those_of_r():
    (own, table), expected = (
        totals(rotating(), ["y", "size"], ["area", "year"], **CLUSTERED),
        from_r(),
    )
    domains, names = list(table.itertuples(index=False, name=None)), ["y", "size"]
    for (area, year), found in zip(domains, own.of_outcomes, strict=True):
        matrix = [[expected[area, year, a, year, b] for b in names] for a in names]
        np.testing.assert_allclose(found, matrix, rtol=1e-9)
    for lag in (1, 2):
        later = pd.Index(domains).get_indexer([(area, year + lag) for area, year in domains])
        pairs = [domain for domain, other in zip(domains, later, strict=True) if other >= 0]
        wanted = [[expected[area, year, x, year + lag, x] for x in names] for area, year in pairs]
        np.testing.assert_allclose(own.at_lag(later)[0][:, :, 0, 1], wanted, rtol=1e-9, atol=1e-14)


def test_the_covariances_in_chile_are_those_of_r():
    path = Path(os.environ.get("SAE_PYMC_DATA", "")) / "chile_2020_labour_clusters.csv"
    if not path.exists():
        pytest.skip("set SAE_PYMC_DATA to the folder with chile_2020_labour_clusters.csv")
    clusters, names = pd.read_csv(path), ["employed", "unemployed", "poor"]
    clusters = clusters.assign(**{name: clusters[f"w_{name}"] / clusters["w"] for name in names})
    own, table = totals(clusters, names, ["area"], **CLUSTERED)
    expected = pd.read_csv(REFERENCES / "chile_2020_labour_covariances.csv", index_col="area")
    for a, b in zip(*np.triu_indices(3), strict=True):
        column = f"var_{names[a]}" if a == b else f"cov_{names[a]}_{names[b]}"
        # The file has six digits.
        np.testing.assert_allclose(
            own.of_outcomes[:, a, b], expected.loc[table["area"], column], 5e-6, 1e-15
        )


def test_pooling_weights_each_domain_by_its_clusters_squared():
    sample, expected = rotating(), from_r().reset_index()
    count = sample.drop_duplicates(["area", "year", "stratum", "cluster"]).value_counts(
        ["area", "year"]
    )
    for column in ("year", "other_year"):
        expected["covariance"] *= count[
            list(zip(expected["area"], expected[column], strict=True))
        ].to_numpy()
    sums = expected.groupby(["outcome", "year", "other_outcome", "other_year"])["covariance"].sum()

    def pooled(a, b, lag):
        years = range(2001, 2004 - lag)
        across, first, second = (
            sum(sums[x, year + i, y, year + j] for year in years)
            for x, i, y, j in ((a, 0, b, lag), (a, 0, a, 0), (b, lag, b, lag))
        )
        return across / np.sqrt(first * second)

    found = sae.sampling_correlation(sample, ["y", "size"], area="area", over="year", **CLUSTERED)
    assert found["outcome"].loc["y", "size"] == pytest.approx(pooled("y", "size", 0))
    lags = [(pooled("y", "y", lag) + pooled("size", "size", lag)) / 2 for lag in (1, 2)]
    assert found["year"] == pytest.approx(lags)


def test_each_outcome_has_the_rows_that_it_would_have_alone():
    schools = SCHOOLS.assign(meals=SCHOOLS["meals"].mask(SCHOOLS.index % 9 == 0))
    options = DESIGN | {"population": COUNTIES[["cname", "api99"]], "incomplete": "drop"}
    with pytest.warns(sae.FitWarning, match="no value of 'meals'"):
        table = sae.direct(schools, ["meals", "api00"], **options)
    assert table["outcome"].head(4).tolist() == ["meals", "api00"] * 2
    smoothed = sae.smooth_variances(table, area="cname")
    for name, rows in smoothed.groupby("outcome"):
        with sae.errors.collected_warnings():
            alone = sae.smooth_variances(sae.direct(schools, name, **options), area="cname")
        pd.testing.assert_frame_equal(rows[alone.columns].reset_index(drop=True), alone)


def test_categories_keep_their_order_and_add_up():
    kinds = pd.Categorical(SCHOOLS["stype"], ["M", "H", "E"])
    table = sae.direct(SCHOOLS.assign(kind=kinds), "kind", area="cname", weights="pw")
    assert table["outcome"].head(3).tolist() == list("MHE")
    np.testing.assert_allclose(table.groupby("cname")["direct"].sum(), 1)
    alone = sae.direct(SCHOOLS.assign(high=kinds == "H"), "high", area="cname", weights="pw")
    np.testing.assert_allclose(table.query("outcome == 'H'")["direct_se"], alone["direct_se"])
    whole = sae.direct(SCHOOLS, "stype", area=None, weights="pw")
    assert whole["outcome"].tolist() == list("EHM")

    formula, table = (
        "direct ~ correlated(outcome, by=cname)",
        sae.smooth_variances(table, area=DOMAIN),
    )
    with pytest.raises(sae.InputError, match=r"add up to 1\. Leave the rows of one out"):
        sae.fay_herriot(formula, table, area=DOMAIN, se="smoothed_se")
    sae.fay_herriot(formula, table[table["outcome"] != "E"], area=DOMAIN, se="smoothed_se")


def correlation_in(table, area, **options):
    model = sae.fay_herriot("direct ~ 1", table, area=area, se="smoothed_se", **options)
    return sae.hierarchy.specification.origin_of(model).specification.correlation.toarray()


def test_the_correlation_travels_with_a_table_whose_rows_are_renamed_or_left_out(tmp_path):
    names = ["api00", "meals", "api99"]
    table = sae.smooth_variances(sae.direct(SCHOOLS, names, **DESIGN), area=DOMAIN)
    expected = sae.sampling_correlation(SCHOOLS, names, **DESIGN)["outcome"]
    table.to_csv(tmp_path / "direct.csv", index=False)
    table = sae.read_table(tmp_path / "direct.csv").query("outcome != 'meals'")[::-1]
    table = table.assign(measure=table["outcome"].str.upper()).drop(columns="outcome")
    found = correlation_in(table, ["cname", "measure"])
    pair = expected.loc[["api99", "api00"], ["api99", "api00"]]
    np.testing.assert_allclose(found, np.kron(np.eye(len(table) // 2), pair), atol=1e-5)


def test_lags_follow_the_years_that_are_kept_and_multiply_with_the_outcomes():
    rng = np.random.default_rng(0)
    lasting = rng.normal(size=(600, 1, 2)) + rng.normal(size=(600, 1, 1))
    values = lasting + rng.normal(size=(600, 3, 2)).cumsum(1) / 2
    index = pd.MultiIndex.from_product([range(600), [2001, 2002, 2003]], names=["unit", "year"])
    panel = pd.DataFrame(values.reshape(-1, 2), index, ["a", "b"]).reset_index()
    panel, options = (
        panel.assign(area=panel["unit"] % 20, w=1.0),
        {"weights": "w", "clusters": "unit"},
    )
    given = sae.sampling_correlation(panel, ["a", "b"], area="area", over="year", **options)
    table = sae.direct(panel, ["a", "b"], area=["area", "year"], **options)
    domain = ["area", "year", "outcome"]
    table = sae.smooth_variances(table, area=domain)
    (first, second), between = given["year"], given["outcome"]
    in_time = [[1, first, second], [first, 1, first], [second, first, 1]]
    bare = table.drop(columns="sampling_correlation")
    for found in (
        correlation_in(table, domain),
        correlation_in(bare, domain, sampling_correlation=given),
    ):
        np.testing.assert_allclose(found, np.kron(np.eye(20), np.kron(in_time, between)), atol=2e-5)
    ends = correlation_in(
        table.query("year != 2002"), domain, sampling_correlation={"outcome": between * np.eye(2)}
    )
    np.testing.assert_allclose(
        ends[:4, :4], np.kron([[1, second], [second, 1]], np.eye(2)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ("api00", {}, "nothing to correlate with"),
        ("api00", {"over": "api99"}, "say who returns"),
        ("api00", {"over": "api99", "clusters": "row"}, "No cluster is in the same area"),
        (["api00", "api00"], {}, "y lists a column twice"),
        (["api00", "sch.wide"], {}, "make a column of True and False"),
        ("cname", {}, "2 to 30 of them"),
        (["api00", "meals"], {"area": "row"}, "none has a variance"),
    ],
)
def test_what_cannot_be_correlated_is_refused(y, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.sampling_correlation(SCHOOLS.assign(row=SCHOOLS.index), y, **DESIGN | options)
