"""The poverty line, and the signs that it is in another unit than the incomes."""

from numbers import Real
from typing import Any

import numpy as np

from sae_pymc._types import Array
from sae_pymc.errors import InputError, rounded
from sae_pymc.models.poverty_map.indicators import AVERAGES, Indicators, quantile

LINE_SHARE_OF_MEDIAN = 0.6
_LEAST_POOR, _MOST_POOR = 0.002, 0.98
_MOST_RATIO_OF_LINES = 3


def poverty_line(
    line: Any, indicators: Indicators, values: Array, people: Array
) -> tuple[str | float, tuple[str, ...]]:
    """The line as a column's name or a number, and the note that states it."""
    is_number = isinstance(line, Real) and not isinstance(line, bool)
    if not (line is None or isinstance(line, str) or (is_number and 0 < float(line) < np.inf)):
        raise InputError(f"line is a positive number or a column's name, not {line!r:.60}.")
    if not indicators.named(AVERAGES[1:]):
        return 1.0, () if line is None else ("None of the indicators uses the poverty line.",)
    if isinstance(line, str):
        return line, (f"The poverty line is each household's '{line}'.",)
    if line is not None:
        return float(line), (f"The poverty line is {float(line):,.10g}.",)
    median = quantile(values, people, 0.5)
    if median <= 0:
        raise InputError(
            f"The sample's median is {median:g}, which gives no poverty line. Give line=."
        )
    line = LINE_SHARE_OF_MEDIAN * median
    share = f"{LINE_SHARE_OF_MEDIAN:.0%} of the sample's median"
    return line, (f"The poverty line is {line:,.8g}, which is {share}. It is held fixed.",)


def line_warnings(name: str, values: Array, lines: Array, in_census: Array) -> tuple[str, ...]:
    """Incomes of zero lie below a line in any unit, so they do not count here."""
    advice = "Check that the line and the incomes are for the same period, currency and people."
    line = np.median(lines)
    if max(in_census.min() / lines.max(), lines.min() / in_census.max()) > _MOST_RATIO_OF_LINES:
        return (
            f"The poverty line is about {rounded(line)} in the sample, and "
            f"{rounded(np.median(in_census))} in the population. {advice}",
        )
    is_poor = (values < lines)[values > 0]
    if not len(is_poor) or _LEAST_POOR < is_poor.mean() < _MOST_POOR:
        return ()
    return (
        f"The poverty line of {rounded(line)} is above {is_poor.sum():,} of the sample's "
        f"{len(is_poor):,} positive values of '{name}', whose median is "
        f"{rounded(np.median(values[values > 0]))}. {advice}",
    )
