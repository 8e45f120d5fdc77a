"""Times of every kind become the same steps, and anything else is refused."""

import datetime
import re
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import sae_pymc as sae
from sae_pymc.inputs.frames import to_pandas
from sae_pymc.inputs.time import read_times
from sae_pymc.results.selection import in_order
from tests.agreement import assert_same_distribution

LEVELS = ["young", "adult", "middle", "old"]
PARIS = pd.date_range("2024-02-01", periods=4, freq="MS", tz="Europe/Paris")


@pytest.mark.parametrize(
    ("times", "words", "in_the_gap"),
    [
        ([2015, 2000, 2005], "5", 2010),
        ([3.0, 0.0, 1.0], "1", 2),
        (["2023", "2020", "2021"], "1", "2022"),
        (["2022/23", "2019/20", "2020/21"], "1 year", "2021-2022"),
        (["2024Q1", "2023Q2", "2023 q3"], "1 quarter", "2023Q4"),
        (["2024-04", "2024-01", "2024-02"], "1 month", "2024-03"),
        (pd.PeriodIndex(["2024-07", "2024-01", "2024-03"], freq="M"), "2 periods", "2024-05"),
        (pd.to_datetime(["2024-04-30", "2024-01-31", "2024-02-29"]), "1 month", "2024-03-31"),
        (["2023-07-01", "2020-07-01", "2021-07-01"], "12 months", "2022-07-01"),
        ([datetime.date(2024, 3, day) for day in (22, 1, 8)], "7 days", "2024-03-15"),
        (pd.Categorical(["old", "young", "adult"], LEVELS, ordered=True), "1 level", "middle"),
        ([202202, 202111, 202112], "1 month", 202201),
        ([20221, 20212, 20213], "1 quarter", 20214),
        ([20220131, 20211031, 20211130], "1 month", 20211231),
        (["Feb 2022", "nov. 2021", "décembre 2021"], "1 month", "2022-01"),
        (["Q1 2024", "Q2 2023", "Q3 2023"], "1 quarter", "2023Q4"),
        (["2021H2", "2020H1", "2020H2"], "1 half-year", "2021H1"),
        (["2021-W02", "2020-W52", "2020-W53"], "1 ISO week", "2021-W01"),
        (["2015EW02", "2014EW52", "2014EW53"], "1 epidemiological week", "2015-EW01"),
        (["FY22", "FY19", "FY20"], "1 year", "FY2021"),
        (["2017-2021", "2014-2018", "2015-2019"], "1 year", "2016-2020"),
        (["Nov-Jan 2020", "Aug-Oct 2019", "Sep-Nov 2019"], "1 month", "2019-10 to 2019-12"),
        (["31.12.2023", "31.12.2020", "31.12.2021"], "12 months", "2022-12-31"),
        (["22/03/2024", "01/03/2024", "08/03/2024"], "7 days", "2024-03-15"),
        (["3/22/2024", "3/1/2024", "3/8/2024"], "7 days", "2024-03-15"),
        (["2008-10", "2005-07", "2006-08"], "1 year", "2007-2009"),
        (["2012-13", "2008", "2009-10"], "18 months", "FY2011"),
        (["1er trimestre 2024", "2º trimestre 2023", "3e trimestre 2023"], "1 quarter", "2023Q4"),
        (["2020 OCT-DEC", "2020 JAN-MAR", "2020 APR-JUN"], "3 months", "2020-07 to 2020-09"),
        (
            ["22MAR2024:00:00:00", "01MAR2024:00:00:00", "08MAR2024:00:00:00"],
            "7 days",
            "2024-03-15",
        ),
        (
            pd.period_range("2024-01-01", periods=4, freq="W")[[3, 0, 1]].astype(str),
            "7 days",
            "2024-01-15",
        ),
        (["wave 12", "wave 9", "wave 10"], "1", "wave 11"),
        (PARIS[[3, 0, 1]], "1 month", "2024-04-01"),
        (PARIS[[3, 0, 1]].tz_convert("UTC"), "1 month", "2024-03-31"),
    ],
)
def test_the_step_is_the_greatest_common_divisor(times, words, in_the_gap):
    found = read_times(pd.DataFrame({"time": times}), "time")
    assert found.step.tolist() == [3, 0, 1]
    assert found.words == words
    assert str(found.label(2)).startswith(str(in_the_gap))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2020.5, 2021], "2020.5"),
        (["spring", "summer"], "ordered factor"),
        (pd.Categorical(["young", "old"]), "ordered factor"),
        ([True, False], "cannot serve as time"),
        ([2020, None], "no label"),
        (["2020", "2020.0"], "spells a time twice"),
        (["2020Q1", "2020-02-01"], "mixes kinds of period"),
        (["2005", "2005-07", "2005-08"], "mixes kinds of period"),
        (["31.02.2020", "31.03.2020"], "31.02.2020"),
    ],
)
def test_what_is_no_time_is_refused(times, message):
    with pytest.raises(sae.InputError, match=message):
        read_times(pd.DataFrame({"time": times}), "time")


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (["01/02/2020", "01/03/2020", "01/01/2021"], {"day-first": 11, "month-first": 365}),
        ([202003, 202004, 202101], {"months": 10, "quarters": 2}),
        (["2014 W50", "2014 W51", "2015 W03"], {"iso-weeks": 5, "epi-weeks": 6}),
    ],
)
def test_two_readings_are_refused_and_either_can_be_chosen_as_advised(times, steps):
    data = pd.DataFrame({"time": times})
    with pytest.raises(sae.InputError, match=r"more than one way.*sae\.periods") as refusal:
        read_times(data, "time")
    assert re.findall("'([a-z-]+)'", str(refusal.value).split("sae.periods")[1])[1:] == [*steps]
    for reading, step in steps.items():
        found = read_times(data.assign(time=sae.periods(times, reading)), "time").step
        assert found[2] == step


def test_periods_keeps_the_index_and_blanks_and_names_what_does_not_fit():
    found = sae.periods(pd.Series([202012.0, None], ["a", "b"]), "months")
    assert found.dropna().to_dict() == {"a": "2020-12"}
    with pytest.raises(sae.InputError, match="'202013' cannot be read as months"):
        sae.periods([202012, 202013], "months")


def test_iso_weeks_are_those_of_the_standard_library():
    days = pd.date_range("1998-01-05", "2030-01-01", freq="7D")
    times = pd.DataFrame({"time": days.strftime("%G-W%V")})
    np.testing.assert_array_equal(read_times(times, "time").step, np.arange(len(days)))


MONTHS = pd.date_range("2021-10-01", periods=7, freq="MS").delete(4)
SPELLINGS = [
    *(
        MONTHS.strftime(pattern)
        for pattern in ("%Y-%m", "%YM%m", "%b %Y", "%B %Y", "%m/%Y", "%b-%y", "%d.%m.%Y", "%d%b%Y")
    ),
    *(MONTHS.strftime(pattern).astype(int) for pattern in ("%Y%m", "%Y%m%d")),
    (MONTHS + pd.offsets.MonthEnd()).strftime("%d/%m/%Y"),
    MONTHS, MONTHS.date, MONTHS.to_period("M"), MONTHS.tz_localize("America/Santiago"),
]  # fmt: skip
SERIES = pd.DataFrame({"area": np.arange(24) // 6, "at": np.arange(24) % 6, "se": 0.5})
SERIES["y"] = np.random.default_rng(0).normal(SERIES["at"])


def series_fit(times, order):
    data = SERIES.assign(time=pd.Series(times).iloc[SERIES["at"]].array).iloc[order]
    model = sae.fay_herriot("y ~ rw1(time)", data, area=["area", "time"], se="se")
    fit = sae.fit(model, seed=1, draws=500)
    return fit, fit.idata.posterior["area_mean"].to_numpy()[..., np.argsort(order)]


@cache
def in_plain_steps():
    return series_fit([0, 1, 2, 3, 5, 6], np.arange(24))[1]


@pytest.mark.parametrize("spelling", range(len(SPELLINGS)))
@settings(max_examples=2, deadline=None, derandomize=True, database=None)
@given(st.permutations(range(24)))
def test_a_series_gives_the_same_fit_in_every_spelling_and_order(spelling, order):
    fit, draws = series_fit(SPELLINGS[spelling], order)
    assert_same_distribution(draws, in_plain_steps())
    assert in_order(fit._record.areas, "time").tolist() == list(SPELLINGS[spelling])


def test_polars_keeps_the_order_of_an_enum_and_the_zone_of_a_date():
    columns = {"level": pl.Series(LEVELS[::-1], dtype=pl.Enum(LEVELS)), "date": PARIS.tolist()}
    frame = to_pandas(pl.DataFrame(columns))
    assert read_times(frame, "level").step.tolist() == [3, 2, 1, 0]
    assert frame["date"].tolist() == PARIS.tolist()
    assert frame["date"].dt.day.tolist() == [1] * 4


def test_periods_may_be_named_as_text():
    fit = series_fit(MONTHS.to_period("M"), np.arange(24))[0]
    expected = fit.change("time", *MONTHS.to_period("M")[:2])
    np.testing.assert_array_equal(fit.change("time", "2021-10", "Nov 2021"), expected)


def test_numbers_that_leap_draw_a_warning_and_an_empty_walk_is_refused():
    with pytest.warns(sae.FitWarning, match="'2201' is 89 steps after '2112'"):
        series_fit([2110, 2111, 2112, 2201, 2202, 2203], np.arange(24))
    with pytest.raises(sae.InputError, match="can have 20,000"):
        series_fit([1, 2, 3, 4, 5, 90000], np.arange(24))


def test_a_mean_over_years_has_the_direct_error_of_correlated_samples():
    data = SERIES.query("at < 3")
    model = sae.fay_herriot(
        "y ~ 1", data.assign(size=1), area=["area", "at"], se="se", size="size",
        sampling_correlation={"at": [0.5, 0.2]},
    )  # fmt: skip
    expected = 0.5 * np.sqrt(linalg.toeplitz([1, 0.5, 0.2]).sum()) / 3
    np.testing.assert_allclose(sae.fit(model, seed=1).aggregate("area")["direct_se"], expected)
