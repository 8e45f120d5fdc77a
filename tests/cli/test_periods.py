"""Periods, maps and censuses on the command line."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests.cli.small_fits import RUN, assert_same
from tests.inputs.test_maps_as_they_come import collection, grid

FIT = "fit fay-herriot panel.csv --se se --area area,date"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def panel(dates):
    """It rises by 10 in each period, and the newest comes first."""
    rows = [(area, date, 10 * at + area % 2) for at, date in enumerate(dates) for area in range(9)]
    table = pd.DataFrame(rows[::-1], columns=["area", "date", "y"]).assign(se=0.1)
    table.to_csv("panel.csv", index=False)
    return table


@pytest.mark.parametrize(
    "dates",
    [
        ["31.12.2018", "31.12.2019", "31.12.2020"],
        ["Nov 2019", "Dec 2019", "Jan 2020"],
        ["Dec 31, 2018", "Dec 31, 2019", "Dec 31, 2020"],
        ["Q3 2019", "Q4 2019", "Q1 2020"],
    ],
)
def test_change_runs_to_the_latest_period(dates, run):
    panel(dates)
    run(f"{FIT} --formula 'y ~ 1' --change 'date={dates[1]}' {RUN}")
    np.testing.assert_allclose(pd.read_csv("out/change.csv")["estimate"], 10, atol=0.2)


def test_change_asks_for_both_ends_where_there_is_no_order(run):
    panel(["before", "during", "after"])
    printed = run(f"{FIT} --formula 'y ~ 1' --change date=during {RUN}", 2)
    assert "--change date=FIRST,LAST" in printed.err


def test_the_option_that_a_refusal_names_settles_the_reading(run, fitted):
    table = panel(["01/11/2019", "01/12/2019", "01/01/2020"])
    line = f"{FIT} --formula 'y ~ rw1(date)'"
    option = re.search(r"--periods [\w=-]+", run(f"{line} {RUN}", 2).err)[0]
    assert option == "--periods date=day-first"
    table = table.astype({"area": str})
    table["date"] = sae.periods(table["date"], "day-first")
    model = sae.fay_herriot("y ~ rw1(date)", table, area=["area", "date"], se="se")
    assert_same(fitted(f"{line} {option}"), model)
    assert "cannot be read as months" in run(f"{line} --periods date=months {RUN}", 2).err


@pytest.mark.parametrize(
    ("dates", "ends"),
    [
        (["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"], "Dec 2019..2020-01"),
        (["wave 8", "wave 9", "wave 10", "wave 11"], "wave 9..wave 10"),
        (["202052", "202053", "202101", "202102"], "2020-W53..2021-W01"),
    ],
)
def test_a_range_of_periods_is_in_the_order_of_time(dates, ends, fitted, run):
    panel(dates)
    fit = fitted(f"{FIT} --formula 'y ~ 1' --where 'date={ends}'")
    assert set(fit.estimates().index.unique("date")) == set(dates[1:3])
    printed = run(f"{FIT} --formula 'y ~ 1' --where date=2019Q1..2019Q4 {RUN}", 2)
    assert f"of the kind that column 'date' has, such as '{dates[-1]}'" in printed.err


def test_periods_in_parquet_are_not_their_ordinals():
    """In a new process, where pandas has not yet told Arrow of them."""
    pd.DataFrame({"t": pd.period_range("2020Q3", periods=2, freq="Q")}).to_parquet("t.parquet")
    read = "sae_pymc.read_table('t.parquet', text=text).t[0] for text in ([], ['t'])"
    code = f"import sae_pymc; print(*({read}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "2020Q3 2020Q3\n"


def test_the_options_of_polygons(fitted):
    panel([2019, 2020])
    rings = grid(3, gap=0.05)
    rings[8] = rings[8] + (0.5, 3)
    Path("map.geojson").write_text(json.dumps(collection(rings)))
    line = f"{FIT} --formula 'y ~ date + bym2(area)' --neighbours map.geojson"
    fit = fitted(f"{line} --snap 0.08 --contiguity rook --join-islands")
    assert "The 9 areas have 11 pairs" in repr(fit)


def test_a_census_of_some_areas_gives_their_rows(run):
    segments, counties = sae.datasets.iowa_crops()
    segments.to_csv("segments.csv", index=False)
    counties.iloc[4:].to_csv("counties.csv", index=False)
    line = "fit nested-error segments.csv --population counties.csv --area county --size segments"
    printed = run(f"{line} --formula 'corn ~ corn_pixels' {RUN}")
    assert (
        pd.read_csv("out/estimates.csv")["county"].tolist() == counties["county"].iloc[4:].tolist()
    )
    assert "lacks 4 of the 12 sampled areas" in printed.out + printed.err
