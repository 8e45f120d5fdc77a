"""A column of times as whole steps: numbers, regular dates, periods or an ordered factor."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.labels import factorize

_PERIOD_AS_TEXT = re.compile(r"\d{4}[- ]?Q[1-4]|\d{4}-\d\d", re.IGNORECASE)
_DATE_AS_TEXT = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_SPLIT_YEAR = re.compile(r"(\d{4}) ?[-/–] ?(\d\d|\d{4})")
_Namer = Callable[[int], Any]


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's time, counted in steps from the earliest.

    Attributes
    ----------
    step
        Each row's number of steps.
    size
        The length of a step in the column's own numbers; 1 if the column is not numeric.
    words
        That length in words, such as "3 months".
    label
        Gives the time after any number of steps, as the column would spell it.
    """

    step: IntArray
    size: int
    words: str
    label: _Namer


def read_times(frame: pd.DataFrame, name: str, what: str = "data") -> Times:
    """The step is the greatest common divisor of the gaps between the times."""
    codes, labels = factorize(frame, name, what)
    dtype = frame[name].dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        levels = dtype.categories
        ticks, unit, namer = levels.get_indexer(labels).tolist(), "level", levels.__getitem__
    else:
        ticks, unit, namer = _ticks(labels.tolist(), name, what)
    if len(set(ticks)) < len(ticks):
        twins = labels[pd.Index(ticks).duplicated(keep=False)]
        raise InputError(f"Column '{name}' of the {what} spells a time twice: {listing(twins)}.")
    first = min(ticks)
    elapsed = np.array([tick - first for tick in ticks], dtype=np.intp)
    size = int(np.gcd.reduce(elapsed)) or 1
    spelled = dict(zip(ticks, labels, strict=True))

    def label(step: int) -> Any:
        tick = first + size * int(step)
        return spelled[tick] if tick in spelled else namer(tick)

    words = f"{size:,} {unit}{'s' if size > 1 else ''}" if unit else f"{size:,}"
    return Times((elapsed // size)[codes], 1 if unit else size, words, label)


def _ticks(labels: list[Any], name: str, what: str) -> tuple[list[int], str, _Namer]:
    """Times as whole numbers, the unit that those count, and a way to name any other."""
    if all(isinstance(label, str) for label in labels):
        parsed = _from_text([label.strip() for label in labels])
        if not isinstance(parsed[0], str):
            ticks, unit, namer = _ticks(parsed, name, what)
            return ticks, unit, lambda tick: str(namer(tick))
    if all(isinstance(label, pd.Period) and label.freq == labels[0].freq for label in labels):
        start = labels[0]
        return (
            [label.ordinal for label in labels],
            "period",
            lambda tick: pd.Period(ordinal=tick, freq=start.freq),
        )
    if all(isinstance(label, date | np.datetime64) for label in labels):
        return _date_ticks(pd.DatetimeIndex(labels).tz_localize(None))
    odd = [label for label in labels if not _is_whole(label)]
    if not odd:
        return [int(label) for label in labels], "", int
    raise InputError(
        f"Column '{name}' of the {what} cannot serve as time, since it has {listing(odd, 3)}. "
        "Time is whole numbers, dates, periods such as '2023Q1' or '2023-01', or an ordered factor."
    )


def _is_whole(label: Any) -> bool:
    is_number = isinstance(label, int | float | np.number) and not isinstance(label, bool)
    return is_number and abs(label) < 2**53 and label == int(label)


def _from_text(texts: Sequence[str]) -> list[Any]:
    """What a file's text stands for, or the text itself if it is no time."""
    if all(re.fullmatch(r"-?\d+(\.0*)?", text) for text in texts):
        return [float(text) for text in texts]
    years = [found for text in texts if (found := _SPLIT_YEAR.fullmatch(text))]
    if len(years) == len(texts) and all((int(y[2]) - int(y[1])) % 100 == 1 for y in years):
        return [int(year[1]) for year in years]  # a school or fiscal year, such as 2019/20
    try:
        if all(_PERIOD_AS_TEXT.fullmatch(text) for text in texts):
            return [pd.Period(text.replace(" ", "").upper()) for text in texts]
        if all(_DATE_AS_TEXT.fullmatch(text) for text in texts):
            return [pd.Timestamp(text) for text in texts]
    except ValueError:
        pass
    return list(texts)


def _date_ticks(dates: pd.DatetimeIndex) -> tuple[list[int], str, _Namer]:
    """Dates count in months if all fall on the same day of theirs, since months differ in days."""
    clock = dates - dates.normalize()
    if clock.nunique() > 1:
        seconds = dates.as_unit("s").asi8.tolist()
        return seconds, "second", lambda tick: pd.Timestamp(tick, unit="s")
    start = dates[0]
    if (dates.day == np.minimum(dates.day.max(), dates.days_in_month)).all() or (
        dates.is_month_end.all()
    ):
        months = (12 * (dates.year - start.year) + dates.month - start.month).tolist()
        day = 31 if dates.is_month_end.all() else int(dates.day.max())
        return months, "month", lambda tick: start + pd.DateOffset(months=tick, day=day)
    return (dates - start).days.tolist(), "day", lambda tick: start + pd.Timedelta(days=tick)


STARTS_WITH_A_YEAR = re.compile(r"(18|19|20|21)\d\d(?!\d)")
_NAMES_OF_TIME = {"year", "time", "period", "quarter", "month", "week", "wave", "round", "date"}


def is_time(values: pd.Index) -> bool:
    """Whether a column looks like years or dates. It decides layouts and warnings, no number."""
    if str(values.name).casefold() in _NAMES_OF_TIME:
        return True
    return all(
        isinstance(label, datetime.date | pd.Period) or STARTS_WITH_A_YEAR.match(str(label))
        for label in values.unique()
    )
