"""Rows that stay in the design only, areas with one cluster, and areas of several columns."""

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae

DESIGN = {"area": "area", "weights": "w", "clusters": "psu"}


@pytest.fixture
def units():
    """Areas 0 to 3 have four clusters each, and areas 16 to 19 one."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(20), 8)
    return pd.DataFrame(
        {
            "psu": psu,
            "area": np.where(psu < 16, psu // 4, psu),
            "w": rng.uniform(5, 15, 160),
            "y": rng.normal(size=20)[psu] + rng.normal(size=160),
            "sex": rng.choice(["f", "m"], 160),
        }
    )


def as_sample(frame, **design):
    polars, svy = pytest.importorskip("polars"), pytest.importorskip("svy")
    return svy.Sample(polars.from_pandas(frame), svy.Design(wgt="w", **design))


def test_a_row_that_is_left_out_needs_no_area_answer_or_weight(units):
    member = units["psu"] % 4 > 0
    expected = sae.direct(units.assign(w=units["w"] * member), "y", **DESIGN).query("n > 0")
    blank = units.assign(**{name: units[name].where(member) for name in ("area", "y", "w")})
    found = sae.direct(blank.assign(member=member), "y", where="member", **DESIGN)
    np.testing.assert_allclose(found, expected)
    assert found.attrs["notes"] == ["40 row(s) outside 'member' stay in the design only."]
    elsewhere = units.assign(area=units["area"].where(member, 99), w=units["w"] * member)
    found = sae.direct(elsewhere, "y", population=expected[["area"]], **DESIGN)
    np.testing.assert_allclose(found, expected)


def test_the_advice_for_words_keeps_missing_answers_missing():
    data = pd.DataFrame({"area": "A", "w": 1.0, "y": ["Yes", "No", None, None]})
    with pytest.raises(
        sae.InputError, match=r"\(data\['y'\] == 'Yes'\)\.where\(data\['y'\]\.notna"
    ):
        sae.direct(data, ["y", "w"], area="area", weights="w")
    data["y"] = (data["y"] == "Yes").where(data["y"].notna())
    with pytest.warns(sae.FitWarning, match="2 of 4 rows have no value of 'y'"):
        table = sae.direct(data, "y", area="area", weights="w", incomplete="drop")
    assert table["direct"][0] == 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"where": "sex"}, r"data\['sex'\] == 'm'"),
        ({"where": "psu"}, "mark a subpopulation"),
        ({"where": "unknown"}, "'unknown' has missing values.*incomplete='drop'"),
        ({"where": "nobody"}, "No row is left"),
        ({"fpc": ["w", "y"]}, "one for each stage"),
        ({"statistic": "median"}, "statistic must be one of"),
    ],
)
def test_bad_arguments(units, arguments, message):
    units = units.assign(nobody=False, unknown=(units["y"] > 0).where(units["psu"] > 0))
    with pytest.raises(sae.InputError, match=message):
        sae.direct(units, "y", **DESIGN, **arguments)


def test_a_ratio_without_a_denominator_is_missing(units):
    with pytest.warns(sae.FitWarning, match="sums to zero in area '0'"):
        table = sae.direct(units.assign(x=units["area"]), "y", denominator="x", **DESIGN)
    assert table[["direct", "direct_se"]].isna().sum().tolist() == [1, 1]


def test_one_cluster_has_no_variance_after_calibration(units):
    sample = as_sample(units, psu="psu").weighting.poststratify({"f": 900, "m": 700}, cells="sex")
    table = sae.direct(sample, "y", area="area")
    assert (table["direct_se"] == 0).tolist() == [False] * 4 + [True] * 4


@pytest.mark.parametrize("method", ["jackknife", "fay"])
def test_one_cluster_is_found_in_calibrated_replicates_that_hide_it(units, method):
    svy, rng = pytest.importorskip("svy"), np.random.default_rng(1)
    factors = 1 - np.eye(20) if method == "jackknife" else rng.choice([0.5, 1.5], (20, 20))
    for number, factor in enumerate(factors, start=1):
        weight = units["w"] * factor[units["psu"]]
        units[f"r{number}"] = 800 * weight / weight.groupby(units["sex"]).transform("sum")
    units["w"] *= 800 / units.groupby("sex")["w"].transform("sum")
    settings = {"method": "brr", "fay_coef": 0.5} if method == "fay" else {"method": method}
    sample = as_sample(units, rep_wgts=svy.RepWeights(prefix="r", n_reps=20, **settings))
    table = sae.direct(sample, "y", area="area")
    assert (table["direct_se"] == 0).tolist() == [False] * 4 + [True] * 4
    assert (table["effective_n"][:4] < 16).all()  # of 32; those areas do not hide the clustering


def test_a_second_stage_gives_a_variance_only_inside_a_certain_cluster(units):
    units = units.assign(unit=units.index, certain=units["psu"] == 19, second=0.1)
    units["first"] = np.where(units["certain"], 1, 0.01)
    design = DESIGN | {"clusters": ["psu", "unit"], "fpc": ["first", "second"]}
    table = sae.direct(units, "y", strata="certain", **design)
    alone = sae.direct(units[units["certain"]], "y", area="area", weights="w", fpc="second")
    np.testing.assert_allclose(table["direct_se"][4:], [0, 0, 0, alone["direct_se"][0]])


def test_replicates_that_leave_an_area_empty(units):
    svy, rng = pytest.importorskip("svy"), np.random.default_rng(1)
    weights = rng.poisson(1, (20, 200))[units["psu"]] * units[["w"]].to_numpy()
    frame = units.join(pd.DataFrame(weights, columns=[f"r{k + 1}" for k in range(200)]))
    sample = as_sample(frame, rep_wgts=svy.RepWeights(method="bootstrap", prefix="r", n_reps=200))
    with pytest.warns(sae.FitWarning, match=r"replicate\(s\) have no sample in areas '0'"):
        table = sae.direct(sample, "y", area="area")
    kept = weights[:32, weights[:32].sum(0) > 0]
    means = units["y"][:32].to_numpy() @ kept / kept.sum(0)
    assert table["direct_se"][0] == pytest.approx(np.sqrt(means.var() * len(means) / 200))


def test_calibrated_weights_may_be_negative(units):
    sample = as_sample(units.assign(one=1.0, x=np.tile(np.arange(8.0), 20)))
    sample = sample.weighting.calibrate(controls={"one": 1600, "x": 8800})
    assert (sample.data[sample.design.wgt] < 0).any()
    expected = sample.estimation.mean("y", by="area").estimates
    table = sae.direct(sample, "y", area="area").set_index("area")
    for row in expected:
        found = table.loc[int(row.by_level[0]), ["direct", "direct_se"]]
        np.testing.assert_allclose(found, [row.est, row.se])


def test_several_area_columns_are_their_combinations(units):
    joined = units.assign(area=10 * units["area"] + (units["sex"] == "m"))
    design = DESIGN | {"area": ["area", "sex"]}
    table = sae.direct(units, "y", **design)
    np.testing.assert_allclose(table.iloc[:, 2:], sae.direct(joined, "y", **DESIGN).iloc[:, 1:])
    counties = pd.DataFrame({"area": ["77", *map(str, units["area"].unique())], "x": range(9)})
    whole = sae.direct(units, "y", population=counties, **design)
    assert whole.iloc[:2, :3].to_numpy().tolist() == [["77", "f", 0], ["77", "m", 0]]
    np.testing.assert_allclose(whole["direct_se"][2:], table["direct_se"])
