"""A census is set beside its survey, and an area has one spelling in each."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.inputs.missing_codes import code_warnings
from tests.models.counts.cases import poll
from tests.models.poverty_map.cases import country

SAMPLE, CELLS = poll().values()
SURVEY, CENSUS = country(sampled=30).values()
FACTORIES = {
    "binomial": lambda cells, sample=SAMPLE, area="area": sae.binomial(
        "yes ~ female + (1 | age)", sample, area=area, population=cells, size="people"
    ),
    "mixed_model": lambda cells, sample=SAMPLE, area="area": sae.mixed_model(
        "weight ~ female + (1 | age)", sample, area=area, population=cells, size="people"
    ),
}
each_factory = pytest.mark.parametrize("make", FACTORIES.values(), ids=FACTORIES)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def warned(model):
    return " ".join(origin_of(model).specification.warnings())


def poverty_map(survey=SURVEY, census=CENSUS, **options):
    return sae.poverty_map("income ~ x", survey, area="area", population=census, **options)


def with_total(label):
    total = CELLS.groupby(["area", "female"], as_index=False)["people"].sum()
    return pd.concat([CELLS[[*total, "age"]], total.assign(age=label)], ignore_index=True)


@each_factory
def test_a_total_among_the_levels_is_refused_or_else_suspected(make):
    for label in ("Total", "All ages", "_T"):
        with pytest.raises(sae.InputError, match=f"'{label}' in column 'age'.*counted twice"):
            make(with_total(label))
    assert "'15+' in column 'age' is as large as the other" in warned(make(with_total("15+")))
    assert "population" not in warned(make(CELLS))


@each_factory
def test_a_total_in_a_column_of_the_domains(make):
    cells = with_total("Persons").rename(columns={"age": "band"}).assign(age="all")
    sample = SAMPLE.assign(band=SAMPLE["age"], age="all")
    with pytest.raises(sae.InputError, match="'Persons' in column 'band'"):
        make(cells, sample, ["area", "band"])


def split(name, shares):
    parts = [CELLS.assign(**{name: x}, people=CELLS["people"] * k) for x, k in shares.items()]
    return pd.concat(parts, ignore_index=True)


@each_factory
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (split("year", {2010: 1, 2020: 2}), "rows for '2010', '2020' in column 'year'"),
        (split("band", {"18-29": 1, "30-64": 2, "65+": 1, "18-64": 3}), "'18-64' spans '18-29'"),
        (pd.concat([CELLS, CELLS]), "more than once"),
    ],
)
def test_other_ways_to_count_people_twice(make, cells, message):
    assert message in warned(make(cells))


@each_factory
@pytest.mark.parametrize(
    "shares",
    [
        {"Both parents": 6, "Mother": 3, "Father": 1},
        {"All other races": 4, "Black": 3, "Asian": 2},
        {"M": 497, "F": 500, "X": 3},
        {1950: 2, 1960: 3, 1970: 4},
    ],
)
def test_a_large_level_is_no_total(make, shares):
    assert "population" not in warned(make(split("born", shares)))


@each_factory
def test_a_level_that_nobody_sampled(make):
    children = CELLS.query("age == 'young'").assign(age="child")
    assert "level 'child' of 'age'" in warned(make(pd.concat([CELLS, children])))
    rare = make(pd.concat([CELLS, children.assign(people=1)]))
    assert "child" not in warned(rare)
    assert "level 'child'" in " ".join(origin_of(rare).specification.describe().notes)


@each_factory
@pytest.mark.parametrize("name", ["Age", "age_group", "cohort"])
def test_a_column_under_another_name(make, name):
    assert f"If its column '{name}' is that one" in warned(
        make(CELLS.rename(columns={"age": name}))
    )


@each_factory
def test_one_census_serves_every_period(make):
    sample = SAMPLE.assign(week=np.arange(len(SAMPLE)) % 2 + 1)
    repeated = pd.concat([CELLS.assign(week=week) for week in (1, 2)])
    once, twice = (
        origin_of(make(cells, sample, ["area", "week"])).specification.areas
        for cells in (CELLS, repeated)
    )
    sizes = (pd.Series(each.size, each.labels).sort_index() for each in (once, twice))
    pd.testing.assert_series_equal(*sizes)
    with pytest.raises(sae.InputError, match="no column 'sex'"):
        make(CELLS, SAMPLE.assign(sex=SAMPLE["female"]), ["area", "sex"])


@each_factory
def test_areas_that_seem_to_be_missing_by_mistake(make):
    assert "codes have not changed" in warned(make(CELLS.replace({"area": {3: 33}})))
    reformed = CELLS.replace({"area": {area: 30 + area for area in range(4)}})
    assert "codes have not changed" in warned(make(reformed))
    mistyped = SAMPLE.assign(area=SAMPLE["area"].mask(SAMPLE.index == 0, 99))
    assert "is mistyped" in warned(make(CELLS.query("area < 11"), mistyped))
    zones = {area: f"Zone {letter}" for area, letter in enumerate("ABCDEFGHIJKL")}
    cells, sample = (table.replace({"area": zones}) for table in (CELLS.query("area < 10"), SAMPLE))
    assert "population" not in warned(make(cells, sample))


def test_a_census_is_no_smaller_than_its_sample():
    with pytest.raises(sae.InputError, match="fewer households than the sample"):
        poverty_map(census=CENSUS.groupby("area", as_index=False)["x"].mean())
    others = CENSUS[CENSUS["area"] != SURVEY["area"].iloc[0]]
    with pytest.raises(sae.InputError, match="Leave an area out of the population"):
        poverty_map(census=pd.concat([others, CENSUS.drop(others.index).head(5)]))
    with pytest.warns(sae.FitWarning, match="The population lacks 1 of"):
        fit = sae.fit(poverty_map(census=others, indicators=["mean"]), seed=1)
    assert len(fit.estimates()) == others["area"].nunique()


@pytest.mark.parametrize(
    "code", [99999999, 999998, 9999999.99, 88888888, 666666, 2147483647, -9, -999]
)
def test_a_code_among_the_incomes(code):
    survey = SURVEY.assign(income=SURVEY["income"].mask(np.arange(len(SURVEY)) < 3, code))
    assert f"'income' is {code} in 3 of 330 rows" in warned(poverty_map(survey))
    model = sae.nested_error("income ~ x", survey, area="area", population=CENSUS)
    assert f"'income' is {code} in 3 of 330 rows" in warned(model)


def test_one_huge_income_and_a_code_among_the_members():
    odd = np.arange(len(SURVEY)) == 0
    survey = SURVEY.assign(
        income=SURVEY["income"].mask(odd, 1e9), size=SURVEY["size"].mask(odd, 99)
    )
    found = warned(poverty_map(survey, members="size"))
    assert "'income' is 1000000000 in 1 of" in found
    assert "'size' is 99 in 1 of" in found


def test_long_tails_top_codes_and_losses_are_no_codes():
    rng = np.random.default_rng(0)
    for _ in range(50):
        incomes = np.round(300 * (1 + rng.pareto(1.2, 500)), -1)
        for values in (incomes, np.minimum(incomes, 5000), incomes - 340):
            assert not code_warnings("income", values)


@pytest.mark.parametrize(("line", "is_odd"), [(100 / 30, True), (100, False), (100 * 365, True)])
def test_a_poverty_line_in_another_unit(line, is_odd):
    assert ("same period, currency" in warned(poverty_map(line=line))) == is_odd


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(("one", "other"), [("1", "01"), ("Kent", "KENT"), ("St Ives", "St  Ives")])
def test_two_spellings_of_an_area_are_refused_in_any_table(frame, one, other):
    places = [one, "b", "c", "d", other, "b", "c", "d"]
    panel = frame({"place": places, "year": [1] * 4 + [2] * 4, "y": np.arange(8.0), "se": [1] * 8})
    with pytest.raises(sae.InputError, match=f"'{one}', '{other}'"):
        sae.fay_herriot("y ~ 1", panel, area=["place", "year"], se="se")
    with pytest.raises(sae.InputError, match=f"'{one}', '{other}'"):
        sae.direct(panel, y="y", area="place", weights="se")
    labels = CENSUS["area"].astype(str).replace({"1": one, "11": other})
    with pytest.raises(sae.InputError, match=f"population has labels.*'{other}'"):
        poverty_map(census=frame({"area": labels.tolist(), "x": CENSUS["x"].tolist()}))


def test_like_names_in_two_states_are_two_areas_and_an_accent_draws_a_warning():
    table = pd.DataFrame({"state": [*"AABB"], "county": ["DeWitt", "Lee", "Dewitt", "Polk"]})
    table = table.assign(y=[1, 2, 4, 3], se=1)
    assert "area_mean" in sae.fay_herriot("y ~ 1", table, area=["state", "county"], se="se")
    twins = {"León": "Leon", "Łódź": "Lodz", "Kent*": "Kent", "St. Paul": "Saint Paul"}
    for one, other in twins.items():
        with pytest.warns(UserWarning, match="spell them one way"):
            sae.fay_herriot(
                "y ~ 1", table.assign(county=[one, other, *"ab"]), area="county", se="se"
            )
    with pytest.raises(sae.InputError, match="differ only in"):
        sae.fay_herriot(
            "y ~ 1", table.assign(county=["Kent\u200b", "Kent", *"ab"]), area="county", se="se"
        )
