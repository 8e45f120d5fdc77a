"""Direct estimates against R's survey package, svy, and the formulas written out."""

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests import REFERENCES

REFERENCE = pd.read_csv(REFERENCES / "california_direct.csv")
STRATIFIED = {"area": "cname", "weights": "pw", "strata": "stype", "fpc": "fpc"}


@pytest.fixture
def schools():
    sample, _ = sae.datasets.california_schools()
    return sample.assign(met=sample["sch.wide"] == "Yes")


@pytest.fixture
def households():
    """Strata, clusters whose labels repeat between strata, and areas that cut across both."""
    rng = np.random.default_rng(1)
    stratum, cluster = rng.integers(3, size=400), rng.integers(6, size=400)
    return pd.DataFrame(
        {
            "stratum": stratum,
            "cluster": cluster,
            "clusters": 10 + 5 * stratum,
            "area": rng.integers(9, size=400),
            "w": rng.uniform(1, 9, 400),
            "y": rng.normal(size=(3, 6))[stratum, cluster] + rng.exponential(size=400),
        }
    )


def assert_meets_reference(table, sample, variable):
    expected = REFERENCE[(REFERENCE["sample"] == sample) & (REFERENCE["variable"] == variable)]
    assert list(table["cname"]) == list(expected["county"])
    for name in ("direct", "direct_se"):
        np.testing.assert_allclose(table[name], expected[name], rtol=0, atol=1e-6)
    assert list(table["direct_se"] == 0) == list(expected["direct_se"] == 0)


@pytest.mark.parametrize("y", ["api00", "met"])
def test_stratified_sample_meets_r(schools, y):
    assert_meets_reference(sae.direct(schools, y, **STRATIFIED), "stratified", y)


@pytest.mark.parametrize("y", ["api00", "met"])
def test_clustered_sample_meets_r(external_data, y):
    sample = pd.read_csv(external_data / "california_schools_clustered.csv")
    sample["met"] = sample["sch.wide"] == "Yes"
    table = sae.direct(sample, y, area="cname", weights="pw", clusters="dnum")
    assert_meets_reference(table, "clustered", y)


def test_variance_is_the_textbook_formula_with_zero_weights_kept_in_the_design(households):
    households.loc[(households["stratum"] == 0) & (households["cluster"] == 0), ["w", "y"]] = (
        0,
        np.nan,
    )
    table = sae.direct(
        households, "y", area="area", weights="w", strata="stratum", clusters="cluster",
        fpc="clusters",
    )  # fmt: skip
    for row in table.itertuples():
        weight = households["w"] * (households["area"] == row.area)
        y = households["y"].fillna(0)
        mean = np.average(y, weights=weight)
        score = weight * (y - mean) / weight.sum()
        totals = score.groupby([households["stratum"], households["cluster"]]).sum()
        variance = sum((1 - 6 / (10 + 5 * h)) * 6 * totals[h].var() for h in range(3))
        assert (row.direct, row.direct_se**2) == pytest.approx((mean, variance), rel=1e-10)
        assert row.n == (weight > 0).sum()


def test_fpc_may_be_a_fraction(schools):
    fraction = schools.groupby("stype")["fpc"].transform(lambda size: len(size) / size)
    pd.testing.assert_frame_equal(
        sae.direct(schools.assign(fpc=fraction), "api00", **STRATIFIED),
        sae.direct(schools, "api00", **STRATIFIED),
    )


@pytest.mark.parametrize(("offset", "unit"), [(0, 0.1), (1e9, 1), (0, 1e-12)])
def test_zeros_are_exact_and_small_errors_survive(households, offset, unit):
    design = {"area": "area", "weights": "w", "strata": "stratum", "clusters": "cluster"}
    households.loc[households["area"] == 0, "y"] = 0.7
    households.loc[households["area"] == 1, ["stratum", "cluster"]] = 0
    plain = sae.direct(households, "y", **design)["direct_se"]
    moved = sae.direct(households.assign(y=offset + unit * households["y"]), "y", **design)
    assert list(moved["direct_se"] == 0) == [True, True] + [False] * 7
    np.testing.assert_allclose(moved["direct_se"], unit * plain, rtol=1e-5)


def test_effective_size_is_kish_without_clusters(schools):
    table = sae.direct(schools, "met", **STRATIFIED).set_index("cname")
    kish = schools.groupby("cname")["pw"].agg(lambda w: w.sum() ** 2 / (w**2).sum())
    np.testing.assert_allclose(table["effective_n"], kish)
    np.testing.assert_allclose(table["effective_successes"], table["direct"] * kish)
    assert (table["effective_successes"] <= table["effective_n"]).all()
    assert "effective_successes" not in sae.direct(schools, "api00", **STRATIFIED)


def test_effective_size_follows_the_design_effect_of_clusters():
    rng = np.random.default_rng(2)
    cluster = np.repeat(np.arange(3000), 10)
    y = rng.normal(0, 0.2**0.5, 3000)[cluster] + rng.normal(0, 0.8**0.5, 30_000)
    data = pd.DataFrame({"area": cluster // 3, "cluster": cluster, "y": y, "w": 1})
    table = sae.direct(data, "y", area="area", weights="w", clusters="cluster")
    # The correlation has a standard error of 0.007, which is 2.3% of the design effect.
    np.testing.assert_allclose(table["effective_n"], 30 / (1 + 9 * 0.2), rtol=0.08)


def test_population_adds_unsampled_areas_in_its_own_order(schools):
    counties = sae.datasets.california_schools()[1][::-1]
    schools.loc[0, "cname"] = "LOS ANGELES"
    table = sae.direct(schools, "met", population=counties, **STRATIFIED)
    assert list(table["cname"]) == list(counties["cname"])
    assert list(table["api99"]) == list(counties["api99"])
    empty = table[table["n"] == 0]
    assert (len(empty), table["n"].sum(), table["n"].dtype.kind) == (17, 200, "i")
    assert empty[["direct", "direct_se"]].isna().all(axis=None)
    assert (empty[["effective_n", "effective_successes"]] == 0).all(axis=None)
    assert_meets_reference(table[table["n"] > 0][::-1], "stratified", "met")


def test_polars_frames_and_svy_samples_agree_with_pandas(households):
    polars, svy = pytest.importorskip("polars"), pytest.importorskip("svy")
    households.loc[households["area"] == 1, ["stratum", "cluster", "clusters"]] = 0, 0, 10
    households.loc[:9, "w"] = 0
    design = {"weights": "w", "strata": "stratum", "clusters": "cluster", "fpc": "clusters"}
    expected = sae.direct(households, "y", area="area", **design)
    frame = polars.DataFrame(households.to_dict("list"))
    pd.testing.assert_frame_equal(sae.direct(frame, "y", area="area", **design), expected)
    sample = svy.Sample(
        frame, svy.Design(wgt="w", stratum="stratum", psu="cluster", pop_size="clusters")
    )
    found = sae.direct(sample, "y", area="area")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    assert found["direct_se"][1] == 0
    with pytest.raises(sae.InputError, match="its own design"):
        sae.direct(sample, "y", area="area", weights="w")


def test_replicate_weights_are_used_and_reveal_the_clusters(households):
    polars, svy = pytest.importorskip("polars"), pytest.importorskip("svy")
    households["area"] %= 2
    group = 6 * households["stratum"] + households["cluster"]
    for k in range(18):
        households[f"rep{k + 1}"] = households["w"] * (group != k) * 18 / 17
    replicates = svy.RepWeights(method="jackknife", prefix="rep", n_reps=18)
    frame = polars.DataFrame(households.to_dict("list"))
    table = sae.direct(
        svy.Sample(frame, svy.Design(wgt="w", rep_wgts=replicates)), "y", area="area"
    )
    for area, part in households.groupby("area"):
        means = [np.average(part["y"], weights=part[f"rep{k + 1}"]) for k in range(18)]
        assert table["direct_se"][area] == pytest.approx(np.sqrt(17 * np.var(means)))
    assert (table["effective_n"] < table["n"] / 3).all()


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {"y": ["api00", "sch.wide"]}, r"data\['sch.wide'\] == 'Yes'"),
        ({}, {"y": "api0"}, "Did you mean 'api00'"),
        ({}, {"weights": None}, "column of survey weights"),
        ({"api00": np.nan}, {}, "missing values in area 'Los Angeles'.*weight of zero"),
        ({"pw": -1}, {}, "'pw'.*negative in row 1"),
        ({"cname": None}, {}, "no label in row 1"),
        ({"fpc": 5000}, {}, "'fpc' varies in stratum 'E'"),
        ({}, {"fpc": "pw"}, "less than the number sampled"),
        ({"stype": "X"}, {}, "single sampled cluster or unit in stratum 'X'"),
        ({}, {"population": pd.DataFrame({"cname": ["Kern"]})}, "not found in the population"),
    ],
)
def test_bad_input_is_refused(schools, change, arguments, message):
    for name, value in change.items():
        schools[name] = schools[name].where(schools.index != 0, value)
    with pytest.raises(sae.InputError, match=message):
        sae.direct(schools, **({"y": "api00"} | STRATIFIED | arguments))


def test_a_certain_stratum_may_have_one_unit(schools):
    schools.loc[0, ["cname", "stype", "fpc", "pw"]] = "Alone", "X", 1, 1
    table = sae.direct(schools, "api00", **STRATIFIED).set_index("cname")
    assert table.loc["Alone", "direct_se"] == 0
    assert np.isfinite(table["direct_se"]).all()


def test_population_may_not_shadow_a_result(schools):
    counties = sae.datasets.california_schools()[1].rename(columns={"schools": "n"})
    with pytest.raises(sae.InputError, match="column name 'n'"):
        sae.direct(schools, "api00", population=counties, **STRATIFIED)
