"""``direct`` with ``members=`` and ``area=None``."""

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "cluster"}
RESULTS = ["direct", "direct_se"]


@pytest.fixture
def households():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"cluster": rng.integers(18, size=300), "size": rng.integers(1, 7, 300)})
    return frame.assign(
        stratum=frame["cluster"] % 3,
        area=rng.integers(4, size=300),
        w=rng.uniform(1, 9, 300),
        rooms=rng.integers(1, 5, 300),
        poor=(rng.random(300) < frame["size"] / 10).astype(float),
    )


@pytest.mark.parametrize("area", ["area", None])
@pytest.mark.parametrize("question", [{}, {"statistic": "total"}, {"denominator": "rooms"}])
def test_members_give_what_a_file_of_people_gives(households, area, question):
    people = households.loc[households.index.repeat(households["size"])]
    found = sae.direct(households, "poor", area=area, members="size", **DESIGN, **question)
    expected = sae.direct(people, "poor", area=area, **DESIGN, **question)
    same = [name for name in [*RESULTS, "estimated_size"] if name in expected]
    pd.testing.assert_frame_equal(found[same], expected[same], rtol=1e-12)
    assert found["n"].sum() == len(households)


def test_the_whole_survey_is_one_row_by_the_formula(households):
    row = sae.direct(households, "poor", area=None, **DESIGN)
    assert list(row)[:3] == ["n", *RESULTS]
    w, mean = households["w"], np.average(households["poor"], weights=households["w"])
    totals = households.assign(score=w * (households["poor"] - mean) / w.sum())
    totals = totals.groupby(["stratum", "cluster"])["score"].sum()
    se = np.sqrt(6 * totals.groupby("stratum").var().sum())
    np.testing.assert_allclose(row[[*RESULTS, "estimated_size"]], [[mean, se, w.sum()]], 1e-12)


def test_the_estimated_sizes_take_the_areas_to_the_whole(households):
    question = {"y": "poor", "members": "size", "denominator": "rooms", **DESIGN}
    table = sae.direct(
        households, area="area", population=pd.DataFrame({"area": range(5)}), **question
    )
    assert table["estimated_size"][4] == 0
    whole = np.average(table["direct"][:4], weights=table["estimated_size"][:4])
    assert whole == pytest.approx(sae.direct(households, area=None, **question)["direct"][0], 1e-12)


@pytest.mark.parametrize("area", ["area", None])
def test_a_sample_of_svy_counts_people_too(households, area):
    polars, svy = pytest.importorskip("polars"), pytest.importorskip("svy")
    for k in range(18):
        households[f"rep{k + 1}"] = households["w"] * (households["cluster"] != k) * 18 / 17
    people = households.loc[households.index.repeat(households["size"])]
    replicates = svy.RepWeights(method="jackknife", prefix="rep", n_reps=18)
    for design in ({"stratum": "stratum", "psu": "cluster"}, {"rep_wgts": replicates}):
        of_households, of_people = (
            svy.Sample(polars.DataFrame(frame.to_dict("list")), svy.Design(wgt="w", **design))
            for frame in (households, people)
        )
        found = sae.direct(of_households, "poor", area=area, members="size")
        expected = sae.direct(of_people, "poor", area=area)
        pd.testing.assert_frame_equal(found[RESULTS], expected[RESULTS], rtol=1e-9)


def test_an_empty_household_is_counted_in_a_note(households):
    households.loc[:1, "size"] = 0
    table = sae.direct(households, "poor", area=None, members="size", **DESIGN)
    assert table["n"][0] == 298
    assert table.attrs["notes"] == ["2 row(s) without members stay in the design only."]


@pytest.mark.parametrize(
    ("size", "arguments", "message"),
    [
        (-1, {}, "'size' of the data is negative in row 1"),
        (np.nan, {}, "'size'.* missing"),
        (1, {"members": "sizes"}, "Did you mean 'size'"),
        (1, {"area": None, "population": pd.DataFrame({"area": [0]})}, "Leave out population="),
    ],
)
def test_bad_input_is_refused(households, size, arguments, message):
    households["size"] = households["size"].where(households.index > 0, size)
    with pytest.raises(sae.InputError, match=message):
        sae.direct(households, "poor", **({"area": "area", "members": "size"} | DESIGN | arguments))
