"""The rows that enter an estimate. The others stay in the design, and are counted in a note."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Mask
from sae_pymc.errors import InputError, listing, warn
from sae_pymc.files.codes import codebook, doubt_about
from sae_pymc.files.origin import origin_of
from sae_pymc.inputs import frames
from sae_pymc.inputs.domains import domain_columns
from sae_pymc.inputs.outcomes import read_categories

_HOW_TO_DROP = (
    "Give incomplete='drop' to leave those rows out of the estimates. Like rows with a weight of "
    "zero, they then stay in the design."
)
_MOST_CATEGORIES = 10


@dataclass(frozen=True, eq=False)
class Answers:
    """``used`` marks rows of the frame, and the arrays hold those rows only.

    ``weight`` is the survey's times ``members``, the number of people that a row stands for.
    With ``categories``, ``y`` is each row's position among them.
    """

    used: Mask
    weight: Array
    y: Array
    denominator: Array | None
    members: Array
    notes: list[str]
    categories: pd.Index | None = None


def read_outcomes(
    frame: pd.DataFrame, y: str | Sequence[str], **options: Any
) -> dict[object, Answers]:
    """The answers of each listed column or each category; those of a single column under None."""
    names = domain_columns(y, "y")
    if not isinstance(y, str):
        return {name: read_answers(frame, name, **options) for name in names}
    answers = read_answers(frame, y, may_be_categories=True, **options)
    if answers.categories is None:
        return {None: answers}
    each = enumerate(answers.categories)
    return {name: replace(answers, y=1.0 * (answers.y == code)) for code, name in each}


def read_answers(
    frame: pd.DataFrame,
    y: str,
    *,
    denominator: str | None,
    weights: str | None,
    members: str | None,
    where: str | None,
    incomplete: str,
    calibrated: bool,
    areas: frames.RowNames,
    may_be_categories: bool = False,
) -> Answers:
    """Leave out rows of weight zero, rows outside ``where`` and, if allowed, missing answers.

    Nothing is asked of a row that is left out for another reason. A ``calibrated`` weight may be
    negative.
    """
    notes: list[str] = []
    weight = np.ones(len(frame))
    if weights is not None:
        weight = frames.numbers(frame, weights, allow_missing=True)
    used = weight != 0
    if not used.any():
        raise InputError(f"Every weight in column '{weights}' is zero.")
    if not used.all():
        notes.append(f"{(~used).sum():,} row(s) of weight zero stay in the design only.")

    def answered(values: Array, name: str) -> Mask:
        gaps = np.isnan(values) & used
        if gaps.any() and incomplete == "refuse":
            place = frames.where(gaps, origin_of(frame, name) or areas)
            raise InputError(
                f"Column '{name}' has missing values in {place} ({gaps.sum():,} in all). "
                + _HOW_TO_DROP
            )
        if gaps.any():
            notes.append(
                f"{gaps.sum():,} of {used.sum():,} rows have no value of '{name}'. They stay in "
                "the design, and are left out of the estimates."
            )
            warn(notes[-1], depth=3)
        return used & ~gaps

    if where is not None:
        member = membership(frame, where)
        used = answered(member, where)
        outside = used & (member == 0)
        notes.append(f"{outside.sum():,} row(s) outside '{where}' stay in the design only.")
        used = used & ~outside
    categories = None
    if may_be_categories and are_categories(frames.column(frame, y)[used]):
        codes, categories = read_categories(frame, y, used)
        values = np.where(codes < 0, np.nan, codes)
    else:
        values = _measurements(frame, y, used, notes)
    used, divisor = answered(values, y), None
    if denominator is not None:
        divisor = _measurements(frame, denominator, used, notes)
        used = answered(divisor, denominator)
    people = np.ones(len(frame))
    if members is not None:
        people = _measurements(frame, members, used, notes)
        used = answered(people, members)
        problem = f"Column '{members}' of the data is negative"
        frames.refuse((people < 0) & used, problem, origin_of(frame, members))
        if (empty := used & (people == 0)).any():
            notes.append(f"{empty.sum():,} row(s) without members stay in the design only.")
        used = used & ~empty
    if not used.any():
        raise InputError(f"No row is left to estimate from. {' '.join(notes)}")
    about, rows = f"Column '{weights}' of the data", origin_of(frame, weights)
    advice = "Fill the gaps. A weight of zero keeps a row in the design and out of the estimates."
    frames.refuse(np.isnan(weight) & used, f"{about} has missing values", rows, advice)
    if not calibrated:
        advice = "If calibration made it so, calibrate within bounds or by raking."
        frames.refuse((weight < 0) & used, f"{about} is negative", rows, advice)
    divisor = None if divisor is None else divisor[used]
    weight = (weight * people)[used]
    return Answers(used, weight, values[used], divisor, people[used], notes, categories)


def membership(frame: pd.DataFrame, name: str) -> Array:
    """1 for a member of the subpopulation, 0 for anyone else, and NaN where it is not known."""
    series = frames.column(frame, name).astype(object)
    coded = {label: code for code, label in codebook(frame, name).items()}
    levels = series.dropna().unique().tolist()
    truth = {level: coded.get(level, level) for level in levels}
    if any(value not in (0, 1) for value in truth.values()):
        raise InputError(
            f"Column '{name}' holds {listing(levels, 5)}. To mark a subpopulation, make a column "
            f"of True and False, such as data[{name!r}] == {max(levels, key=str)!r}."
        )
    return series.map({level: float(value) for level, value in truth.items()}).to_numpy(float)


def _measurements(frame: pd.DataFrame, name: str, used: Mask, notes: list[str]) -> Array:
    """A column as numbers, with NaN where it has none."""
    series = frames.column(frame, name)
    if series.dtype.kind not in "biuf":
        series = series.where(used)
        _refuse_categories(series, name, used)
    if doubt := doubt_about(frame, name, used):
        if doubt.spoils_a_mean:
            raise InputError(
                f"{doubt.finding} If they mean no answer, read the file with "
                f"missing={ {name: doubt.codes} }; if they are values, with numbers={[name]}."
            )
        notes.append(f"{doubt.finding} They count as numbers.")
        if doubt.kind == "categories":
            warn(notes[-1], depth=3)
    judged = series.to_frame()
    judged.attrs = {}
    return frames.numbers(judged, name, origin_of(frame, name), allow_missing=True)


def are_categories(series: pd.Series) -> bool:
    """Whether it holds words alone. A word among numbers is a fault."""
    if series.dtype.kind in "biufmMc":
        return False
    levels = pd.Series(series.dropna().unique().tolist(), dtype=object)
    return not levels.empty and bool(pd.to_numeric(levels, "coerce").isna().all())


def _refuse_categories(series: pd.Series, name: str, used: Mask) -> None:
    levels = series.dropna().unique().tolist()
    if len(levels) > _MOST_CATEGORIES or not are_categories(series):
        return
    values = f"data[{name!r}]"
    recipe, remark = f"{values} == {max(levels, key=str)!r}", ""
    if gaps := series[used].isna().sum():
        recipe = f"({recipe}).where({values}.notna())"
        remark = f" That keeps its {gaps:,} missing answers missing. {_HOW_TO_DROP}"
    raise InputError(
        f"Column '{name}' holds {listing(levels)}, not numbers. For a proportion, make a column of "
        f"True and False, such as {recipe}.{remark}"
    )
