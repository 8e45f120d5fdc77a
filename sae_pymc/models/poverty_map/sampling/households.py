"""Indicators by brute force: every household of the census is simulated in every draw."""

import numpy as np

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.models.poverty_map.indicators import AVERAGES, KINDS, TIE

_SUMS = len(AVERAGES)
_GINI, _QUINTILE_SHARE, _QUANTILE = (KINDS.index(k) for k in ("gini", "quintile_share", "quantile"))
# Insertion within buckets gives way to a general sort beyond this many comparisons a household.
_MOST_COMPARISONS = 24


@kernel
def simulate(
    design: Array,
    people: Array,
    line: Array,
    cell: IntArray,
    starts: IntArray,
    coefficients: Array,
    cell_effect: Array,
    sd: Array,
    inverse_transform: tuple[float, float, Array, float],
    codes: IntArray,
    shares: Array,
    incomes: Array,
    tied: Mask,
    tie: float,
) -> Array:
    """The indicators with these ``codes``, as (draws, areas, indicators).

    Households are sorted by area, and area i has those from ``starts[i]`` to ``starts[i + 1]``.
    ``design`` is (terms, households), ``cell_effect`` (draws, cells) and ``sd`` (draws, areas).
    ``incomes``, (draws, households), comes as standard normals and is left as simulated values.
    ``tied`` marks those of them that are ``tie`` instead, or has no rows.
    """
    start, step, table, floor = inverse_transform
    result = np.zeros((len(coefficients), len(starts) - 1, len(codes)))
    per_step, has_ties = 1 / step, len(tied) > 0
    needs_order = np.any((codes >= _GINI) & (codes <= _QUANTILE))
    for area in range(len(starts) - 1):
        first, size = starts[area], starts[area + 1] - starts[area]
        own, own_line, own_cell = people[first:][:size], line[first:][:size], cell[first:][:size]
        scores, sums = np.empty(size), np.empty(_SUMS)
        order, buckets = np.empty(size, np.intp), np.empty(2 * size + 1, np.intp)
        everyone, per_line = own.sum(), 1 / own_line
        for draw in range(len(coefficients)):
            values, effect, own_sd = incomes[draw, first:][:size], cell_effect[draw], sd[draw, area]
            for j in range(size):
                scores[j] = effect[own_cell[j]] + own_sd * values[j]
            for term in range(len(design)):
                covariate, coefficient = design[term, first:][:size], coefficients[draw, term]
                for j in range(size):
                    scores[j] += coefficient * covariate[j]
            total, poor, gap, severity = 0.0, 0.0, 0.0, 0.0
            for j in range(size):
                position = (scores[j] - start) * per_step
                k = int(min(max(position, 0.0), len(table) - 2))
                value = max(table[k] + (position - k) * (table[k + 1] - table[k]), floor)
                if has_ties and tied[draw, first + j]:
                    value = tie
                values[j] = value
                shortfall = max(own_line[j] - value, 0.0) * per_line[j]
                total += own[j] * value
                poor += own[j] * (value < own_line[j])
                gap += own[j] * shortfall
                severity += own[j] * shortfall * shortfall
            sums[0], sums[1], sums[2], sums[3] = total, poor, gap, severity
            if needs_order:
                _sort(values if has_ties else scores, order, buckets)
            for column, code in enumerate(codes):
                if code < _SUMS:
                    result[draw, area, column] = sums[code] / everyone
                elif code <= _QUANTILE:
                    result[draw, area, column] = _of_ordered(
                        code, shares[column], values, own, order, total, everyone
                    )
    return result


@kernel
def _sort(scores: Array, order: IntArray, buckets: IntArray) -> None:
    """Fill ``order`` as `np.argsort` would. Scores are near normal, so buckets nearly sort them."""
    low, high = scores[0], scores[0]
    for score in scores:
        low, high = min(low, score), max(high, score)
    scale = (len(buckets) - 2) / (high - low) if high > low else 0.0
    comparisons = len(scores) * (_MOST_COMPARISONS + 1)
    if np.isfinite(high - low):
        buckets[:], comparisons = 0, 0
        for score in scores:
            bucket = int((score - low) * scale) + 1
            comparisons += buckets[bucket]
            buckets[bucket] += 1
    if comparisons > _MOST_COMPARISONS * len(scores):
        for rank, j in enumerate(np.argsort(scores)):
            order[rank] = j
        return
    for bucket in range(1, len(buckets)):
        buckets[bucket] += buckets[bucket - 1]
    for j, score in enumerate(scores):
        bucket = int((score - low) * scale)
        order[buckets[bucket]] = j
        buckets[bucket] += 1
    for rank in range(1, len(order)):
        j, place = order[rank], rank
        while place and scores[order[place - 1]] > scores[j]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = j


@kernel
def _of_ordered(
    code: int,
    share: float,
    values: Array,
    people: Array,
    order: IntArray,
    total: float,
    everyone: float,
) -> float:
    """The twin of `Indicator.of` for a Gini coefficient, a quintile share or a quantile."""
    reached = 0.0
    if code == _GINI:
        pairs = 0.0
        for j in order:
            pairs += people[j] * values[j] * (2 * reached + people[j] - everyone)
            reached += people[j]
        return pairs / (everyone * total) if total > 0 else np.nan
    if code == _QUINTILE_SHARE:
        bottom, top = 0.0, 0.0
        for j in order:
            bottom += values[j] * min(max(0.2 * everyone - reached, 0.0), people[j])
            reached += people[j]
            top += values[j] * min(max(reached - 0.8 * everyone, 0.0), people[j])
        return top / bottom if bottom > 0 else np.nan
    first = np.nan
    for j in order:
        reached += people[j]
        if np.isnan(first) and reached >= (share - TIE) * everyone:
            first = values[j]
        if reached >= (share + TIE) * everyone:
            return (first + values[j]) / 2
    return first
