"""Places that take several columns to name, as districts do whose names recur in another state."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import sae_pymc as sae

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
PLACE = ["state", "district"]


@pytest.fixture(scope="module")
def shapes():
    east, north = np.arange(64) % 8, np.arange(64) // 8
    names = {"state": np.where(east < 4, "West", "East"), "code": np.arange(100, 164)}
    names["district"] = ["Newtown" if i in (24, 31) else f"d{i}" for i in range(64)]
    return geopandas.GeoDataFrame(names, geometry=shapely.box(east, north, east + 1, north + 1))


@pytest.fixture(scope="module")
def table(shapes):
    y = 10 + np.arange(64) % 8 + np.random.default_rng(1).normal(0, 0.3, 64)
    table = pd.DataFrame(shapes[[*PLACE, "code"]]).assign(y=y, se=0.3)
    table.loc[24, ["y", "se"]] = np.nan
    return table


def fitted(term, table, neighbours, area=PLACE):
    model = sae.fay_herriot(f"y ~ {term}", table, area=area, se="se", neighbours=neighbours)
    return sae.fit(model, seed=1)


@pytest.fixture(scope="module")
def by_code(table, shapes):
    return fitted("bym2(code)", table, shapes, "code")


def four_columns(shapes):
    names, pairs = shapes.set_index("code")[PLACE], sae.neighbours(shapes, on="code").pairs
    sides = [names.loc[pairs[side]].reset_index(drop=True) for side in pairs]
    return pd.concat([sides[0], sides[1].add_prefix("other_")], axis=1)


def tuples(shapes):
    return [(row[:2], row[2:]) for row in four_columns(shapes).itertuples(index=False, name=None)]


SOURCES = {
    "polygons": lambda shapes: shapes,
    "other names": lambda shapes: shapes.rename(columns={"state": "ADM1", "district": "ADM2"}),
    "named properties": lambda shapes: sae.neighbours(shapes, on=PLACE),
    "its own pairs": lambda shapes: sae.neighbours(shapes, on=PLACE).pairs,
    "four columns": lambda shapes: sae.neighbours(four := four_columns(shapes), on=list(four)),
    "pairs of tuples": tuples,
    "mapping": lambda shapes: {
        place: [b for a, b in tuples(shapes) if a == place]
        for place in zip(shapes["state"], shapes["district"], strict=True)
    },
    "text": lambda shapes: [(":".join(a).upper(), ":".join(b).upper()) for a, b in tuples(shapes)],
}


@pytest.mark.parametrize("source", SOURCES)
def test_two_columns_give_the_fit_of_a_unique_code(source, table, shapes, by_code):
    fit = fitted("bym2(state:district)", table, SOURCES[source](shapes))
    np.testing.assert_allclose(fit.estimates()["estimate"], by_code.estimates()["estimate"])
    assert fit.warnings == by_code.warnings


def test_a_neighbour_with_half_a_name_is_refused_and_one_with_none_is_no_pair(shapes):
    four = four_columns(shapes)
    four.loc[0, "other_district"] = None
    with pytest.raises(sae.InputError, match="only some of 'other_state'"):
        sae.neighbours(four, on=list(four))
    four.loc[0, "other_state"] = None
    assert len(sae.neighbours(four, on=list(four)).pairs) == len(four) - 1


def test_the_check_of_residuals_finds_the_places_after_loading(table, shapes, by_code, tmp_path):
    fitted("bym2(state:district)", table, shapes).save(tmp_path / "fit.nc")
    found, expected = (fit.diagnostics().checks for fit in (sae.load(tmp_path / "fit.nc"), by_code))
    assert list(found.index) == list(expected.index)
    assert list(found["status"]) == list(expected["status"])


def test_namesakes_taken_as_one_place_are_warned_of_with_advice_that_works(table, shapes):
    (warning,) = (
        text for text in fitted("bym2(district)", table, shapes).warnings if "Newt" in text
    )
    advised = fitted(warning.split("write ")[1].rstrip("."), table, shapes)
    row = advised.estimates().loc[("West", "Newtown")]
    assert row["lower"] < 10 < row["upper"] < 13


def test_a_column_that_is_crossed_with_the_places_brings_no_warning(table, shapes):
    both = pd.concat([table.assign(sex="f"), table.assign(sex="m", y=table["y"] + 1)[5:]])
    fit = fitted("sex + bym2(code)", both, shapes, ["code", "sex"])
    assert not any("one place" in text for text in fit.warnings)
