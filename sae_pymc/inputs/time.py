"""The one reader of time: a column's labels as whole steps, or in their order."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, check_choice, listing
from sae_pymc.inputs import calendars
from sae_pymc.inputs.calendars import DATE_ORDERS, READINGS, WEEK_STARTS, Span
from sae_pymc.inputs.labels import factorize

_UNITS = {"months": "month", "quarters": "quarter", "halves": "half-year"}
_UNITS |= {"iso-weeks": "ISO week", "epi-weeks": "epidemiological week"}
_NAMES_OF_TIME = ("year", "time", "period", "quarter", "month", "week", "wave", "round", "date")
_NUMBERED = re.compile(rf"(?i)((?:{'|'.join(_NAMES_OF_TIME)}|day|[a-z])[ _.-]?)(\d+)")
_STARTS_WITH_A_YEAR = re.compile(r"(18|19|20|21)\d\d(?!\d)")
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


class _Ticks(NamedTuple):
    """Times as whole numbers of a ``unit``, and a way to name any other such number."""

    values: list[int]
    unit: str
    name: Callable[[int], Any]
    overlap: bool = False

    @property
    def size(self) -> int:
        return int(np.gcd.reduce(np.array(self.values) - min(self.values))) or 1

    @property
    def steps(self) -> IntArray:
        return (np.array(self.values, dtype=np.intp) - min(self.values)) // self.size


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's time, counted in steps from the earliest.

    Attributes
    ----------
    step
        Each row's number of steps.
    size
        The length of a step in the column's own numbers; 1 if they are no plain numbers.
    words
        That length in words, such as "3 months".
    label
        Gives the time after any number of steps, in the column's own type.
    unit
        What is counted, such as "month". It is empty for plain numbers.
    overlap
        Whether the periods are spans of which some share years or months.
    """

    step: IntArray
    size: int
    words: str
    label: Callable[[int], Any]
    unit: str
    overlap: bool


def read_times(frame: pd.DataFrame, name: str, what: str = "data") -> Times:
    """The step is the greatest common divisor of the gaps between the times."""
    codes, labels = factorize(frame, name, what)
    ticks = _one_reading(labels, frame[name].dtype, f"Column '{name}' of the {what}")
    if len(set(ticks.values)) < len(labels):
        twins = labels[pd.Index(ticks.values).duplicated(keep=False)]
        raise InputError(f"Column '{name}' of the {what} spells a time twice: {listing(twins)}.")
    first, size, unit = min(ticks.values), ticks.size, ticks.unit
    spelled = dict(zip(ticks.values, labels, strict=True))

    def label(step: int) -> Any:
        tick = first + size * int(step)
        return spelled[tick] if tick in spelled else ticks.name(tick)

    words = f"{size:,} {unit}{'s' if size > 1 else ''}" if unit else f"{size:,}"
    return Times(ticks.steps[codes], 1 if unit else size, words, label, unit, ticks.overlap)


def times_of(labels: pd.Index, dtype: Any = None) -> IntArray:
    """Numbers that rise with some distinct times. Two readings will do if they agree in order."""
    return _one_reading(labels, dtype, f"Column '{labels.name}'", order_only=True).steps


def times_if_any(labels: pd.Index, dtype: Any = None) -> IntArray | None:
    try:
        return times_of(labels, dtype)
    except InputError:
        return None


def same_times(wanted: pd.Index, known: pd.Index) -> pd.Index:
    """Each wanted time as it is spelled among the ``known``. Any other label stays as it is."""
    meanings = [_meanings(label) for label in known]
    found = []
    for label in wanted:
        own = _meanings(label)
        fits = [at for at, other in enumerate(meanings) if own & other]
        same = [at for at in fits if str(known[at]) == str(label)] or fits
        found.append(known[same[0]] if len(same) == 1 else label)
    return pd.Index(found, dtype=object, tupleize_cols=False)


def _meanings(label: Any) -> set[tuple[str, Any]]:
    found = calendars.readings_of(_text(label))
    dates = {("date", found.pop(name).tz_localize(None)) for name in DATE_ORDERS if name in found}
    return {("text", str(label)), *found.items(), *dates}


def start_with_years(labels: pd.Index) -> bool:
    return all(_STARTS_WITH_A_YEAR.match(str(label)) for label in labels)


def is_time(values: pd.Index) -> bool:
    """Whether a column looks like time, by its name or by its labels."""
    if str(values.name).casefold() in _NAMES_OF_TIME:
        return True
    return all(
        isinstance(label, datetime.date | pd.Period)
        or _STARTS_WITH_A_YEAR.match(str(label))
        or calendars.readings_of(str(label))
        for label in values.unique()
    )


def periods(values: Any, reading: str) -> pd.Series:
    """Respell times that could be read in two ways, so that they have one reading.

    Models read most spellings as they stand, and name this function where they cannot.

    Parameters
    ----------
    values : Series or list
        Text or whole numbers. Missing values stay missing.
    reading : str
        For dates, "day-first" or "month-first". For a year and a number: "months", "quarters",
        "halves", "iso-weeks", "epi-weeks" (the CDC's, from Sunday), or "years" for a span.

    Returns
    -------
    Series
        Text such as ``2020-02-01``, ``2020-02``, ``2020Q2``, ``2020H2``, ``2020-W02`` or
        ``2020-EW02``.

    Examples
    --------
    >>> sae.periods(["01/02/2020", "01/03/2020"], "day-first").tolist()
    ['2020-02-01', '2020-03-01']
    >>> sae.periods([202004, 202101], "quarters").tolist()
    ['2020Q4', '2021Q1']
    """
    check_choice("reading", reading, READINGS)
    if not pd.api.types.is_list_like(values) or np.ndim(values) != 1:
        raise InputError(f"periods takes one column of values, not {values!r:.60}.")
    series = (values if isinstance(values, pd.Series) else pd.Series(list(values))).astype(object)
    found = {x: calendars.readings_of(_text(x)).get(reading) for x in series.dropna().unique()}
    if odd := [label for label, value in found.items() if value is None]:
        raise InputError(f"{listing(odd, 3)} cannot be read as {reading}.")
    return series.map({label: calendars.spelled(reading, value) for label, value in found.items()})


def _one_reading(labels: pd.Index, dtype: Any, about: str, order_only: bool = False) -> _Ticks:
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        levels = dtype.categories
        return _Ticks(levels.get_indexer(labels).tolist(), "level", levels.__getitem__)
    items = labels.tolist()
    if all(isinstance(label, pd.Period) and label.freq == items[0].freq for label in items):
        ordinals = [label.ordinal for label in items]
        return _Ticks(ordinals, "period", lambda tick: pd.Period(ordinal=tick, freq=items[0].freq))
    if all(isinstance(label, datetime.date | np.datetime64) for label in items):
        return _of_dates([pd.Timestamp(label) for label in items])
    texts, is_text = [_text(label) for label in items], isinstance(items[0], str)
    if readings := _shared_readings(texts, is_text):
        name = _settled(readings, texts, labels.name, about, order_only)
        return _of_reading(name, readings[name], is_text)
    if all(re.fullmatch(r"-?\d{1,15}", text) for text in texts):
        return _Ticks([int(text) for text in texts], "", str if is_text else int)
    numbered = [found for text in texts if (found := _NUMBERED.fullmatch(text))]
    if len(numbered) == len(texts) and len({found[1].casefold() for found in numbered}) == 1:
        return _Ticks([int(x[2]) for x in numbered], "", lambda tick: f"{numbered[0][1]}{tick}")
    odd = [x for x in texts if not calendars.readings_of(x) and not x.isdecimal()]
    problem = (
        f"has {listing(odd, 3)}" if odd else f"mixes kinds of period: {listing(_kinds(texts))}"
    )
    if labels.dtype.kind == "f":
        problem += " (if those are a year and a month or quarter, read the column as text)"
    raise InputError(
        f"{about} cannot serve as time, since it {problem}. Time is whole numbers, dates, periods "
        "such as '2023Q1', '2023-01' or '2022/23', or an ordered factor."
    )


def _text(label: Any) -> str:
    """One blank cell turns a column's 2020 into 2020.0."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", str(label).strip())


def _kinds(texts: list[str]) -> list[str]:
    """One label for each set of readings."""
    return list({tuple(calendars.readings_of(text)): text for text in texts}.values())


def _shared_readings(texts: list[str], is_text: bool) -> dict[str, list[Any]]:
    """The readings that fit every label, each with the labels' values."""
    shared: dict[str, list[Any]] = {name: [] for name in READINGS}
    # Beside a span, as in 2008 and 2013-14, a year is one too. Beside 2013-07, 2013 is a total.
    years = {text for text in texts if _STARTS_WITH_A_YEAR.fullmatch(text)}
    if (
        years
        and (others := {text[:4] for text in texts if text not in years})
        and not others & years
    ):
        texts = [f"FY{text}" if text in years else text for text in texts]
    for text in texts:
        # As a number, 2020.10 has lost the digit that would tell October from January.
        found = calendars.readings_of(text) if is_text or "." not in text else {}
        shared = {name: values for name, values in shared.items() if name in found}
        if not shared:
            break
        for name, values in shared.items():
            values.append(found[name])
    return shared


def _settled(
    readings: dict[str, list[Any]], texts: list[str], column: object, about: str, order_only: bool
) -> str:
    """The reading to use. It is refused where another is as likely, and gives other steps."""
    names = list(readings)
    if "years" in names and "months" in names:  # 2010-11 beside 2011-12, or beside 2010-12
        lengths = {span.end - span.start for span in readings["years"]}
        are_spans = len(lengths) == 1 and len(texts) > (1 if lengths == {24} else 2)
        names.remove("months" if are_spans else "years")
    if "years" in names:
        return "years"
    if "months" in names or "quarters" in names:  # no series has just the first weeks of its years
        names = [name for name in names if name not in WEEK_STARTS]
    steps = {name: _of_reading(name, readings[name], True).steps for name in names}
    if names == list(WEEK_STARTS):  # they differ in which years have a week 53
        whole = [name for name in names if steps[name].max() < len(texts)]
        is_standard = all(re.fullmatch(r"\d{4}-?W\d\d", text) for text in texts)
        names = whole or (names[:1] if is_standard else names)
    if order_only:
        meanings = {tuple(np.argsort(steps[name], kind="stable")) for name in names}
    else:
        meanings = {tuple(readings[x] if x in DATE_ORDERS else steps[x]) for x in names}
    if len(meanings) == 1:
        return names[0]
    spellings = [[calendars.spelled(name, value) for value in readings[name]] for name in names]
    text, *read = next(row for row in zip(texts, *spellings, strict=True) if len(set(row[1:])) > 1)
    raise InputError(
        f"{about} can be read in more than one way: '{text}' may be {' or '.join(read)}. Settle it "
        f"with data[{column!r}] = sae.periods(data[{column!r}], {names[0]!r}), or with "
        f"{' or '.join(map(repr, names[1:]))}."
    )


def _of_reading(name: str, values: list[Any], is_text: bool) -> _Ticks:
    if name == "years":
        ticks = _of_spans(values)
    elif name in DATE_ORDERS:
        ticks = _of_dates(values)
    else:
        ticks = _Ticks(values, _UNITS[name], lambda tick: tick)

    def label(tick: int) -> str | int:
        text = calendars.spelled(name, ticks.name(tick))
        return text if is_text else int(re.sub(r"\D", "", text))

    return ticks._replace(name=label)


def _of_spans(spans: list[Span]) -> _Ticks:
    """A span lies at its middle. A fiscal year such as 2019/20 lasts one year, not two."""
    ordered = sorted(spans)
    shared = max((a.end - b.start for a, b in pairwise(ordered)), default=0)
    length = ordered[0].end - ordered[0].start
    doubled = [span.start + span.end for span in spans]
    per_unit, unit = next(
        (halves, unit)
        for halves, unit in ((24, "year"), (2, "month"), (1, "half-month"))
        if not any((each - doubled[0]) % halves for each in doubled)
    )

    def span(tick: int) -> Span:
        start = (doubled[0] + tick * per_unit - length) // 2
        return Span(start, start + length)

    ticks = [(each - doubled[0]) // per_unit for each in doubled]
    return _Ticks(ticks, unit, span, shared > (12 if length == 24 else 0))


def _of_dates(times: list[pd.Timestamp]) -> _Ticks:
    """Dates count in months if all fall on the same day of theirs, since months differ in days."""
    zone = times[0].tz
    wall = pd.DatetimeIndex([time.tz_localize(None) for time in times])
    start = wall[0]
    days = np.round((wall - start) / _DAY).astype(int)
    # In UTC, a place's midnights move by an hour with its summer time.
    drift = wall - start - pd.to_timedelta(days, "D")
    if drift.max() - drift.min() > _HOUR or len(set(days)) < len(set(wall)):
        seconds = [round(time.timestamp()) for time in times]
        return _Ticks(seconds, "second", lambda tick: pd.Timestamp(tick, unit="s", tz=zone))
    dates = start + pd.to_timedelta(days, "D")

    def zoned(time: pd.Timestamp) -> pd.Timestamp:
        return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")

    day = 31 if dates.is_month_end.all() else int(dates.day.max())
    if (dates.day == np.minimum(day, dates.days_in_month)).all():
        months = (12 * (dates.year - start.year) + dates.month - start.month).tolist()
        return _Ticks(months, "month", lambda n: zoned(start + pd.DateOffset(months=n, day=day)))
    return _Ticks(days.tolist(), "day", lambda n: zoned(start + n * _DAY))
