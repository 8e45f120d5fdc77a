"""Codes for "no answer" that were left among amounts, such as 99999999 or -9."""

import re

import numpy as np

from sae_pymc._types import Array
from sae_pymc.errors import rounded

_NINES = re.compile(r"9[89]|9{2,}[0-9]0?|9{4,}[0-9]0*|([1-8])\1{4,}|8888|7777|32767|2147483647")
_NEGATIVE = re.compile(r"9+[0-9]?|8{2,}|7{2,}")
_MOST_CODES, _FEWEST_OTHERS = 4, 10
# How many times the largest other value a code is: if it has such digits, only repeats, or neither.
_GAP_OF_NINES, _GAP_OF_ANY, _GAP_OF_ONE = 3, 100, 1000
_LEAST_MEDIAN = 100  # among smaller amounts, -1 may be one


def code_warnings(name: str, values: Array, fewest_others: int = _FEWEST_OTHERS) -> list[str]:
    """``values`` may have NaN. With fewer other values than that, they are no amounts."""
    values = values[~np.isnan(values)] if np.isnan(values.sum()) else values
    if len(values) <= _FEWEST_OTHERS:
        return []
    codes = _negative_codes(values) + _high_codes(values)
    if not codes:
        return []
    is_code = np.isin(values, codes)
    others = values[~is_code]
    if len(np.unique(others[:5000])) < fewest_others:
        return []
    return [
        f"'{name}' is {' or '.join(f'{code:.15g}' for code in codes)} in {is_code.sum():,} of "
        f"{len(values):,} rows, and otherwise runs from {rounded(others.min())} to "
        f"{rounded(others.max())}. If that is a code for no answer, the estimates are wrong: "
        "leave those rows out, or fill them in."
    ]


def _high_codes(values: Array) -> list[float]:
    codes: list[float] = []
    are_nines, count, top = True, 0, float(values.max())
    while len(codes) < _MOST_CODES and top > 0:
        is_top = values == top
        codes, count, values = [top, *codes], count + int(is_top.sum()), values[~is_top]
        digits = f"{top:.0f}" if top % 1 == 0 else f"{top:.2f}".replace(".", "")
        are_nines = are_nines and bool(_NINES.fullmatch(digits))
        if not (top := float(values.max(initial=0))) > 0:
            break
        is_apart = codes[0] > (_GAP_OF_NINES if are_nines else _GAP_OF_ANY) * top
        is_heap = are_nines and count > 2 and len(digits) > 4 and not _NINES.fullmatch(f"{top:.0f}")
        is_apart &= are_nines or count > len(codes) or codes[0] > _GAP_OF_ONE * top
        if is_apart or is_heap:
            return codes
        if not are_nines and count == len(codes):
            break
    return []


def _negative_codes(values: Array) -> list[float]:
    """A few whole numbers below 0, among amounts that are otherwise never negative."""
    if (least := values.min()) >= 0 or least % 1:
        return []
    codes = np.unique(values[values < 0])
    if len(codes) > _MOST_CODES or np.any(codes % 1):
        return []
    is_large = np.median(values) >= _LEAST_MEDIAN and np.sum(values < 0) > len(codes)
    fits = (
        (is_large and code > -10) or (code < -10 and _NEGATIVE.fullmatch(f"{-code:.0f}"))
        for code in codes
    )
    return codes.tolist() if all(fits) else []
