"""A record whose estimates meet figures, and whose draws carry the adjustment as uncertainty."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_pymc._types import Array, Mask
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.indicator_benchmarks import indicator_alone
from sae_pymc.hierarchy.provenance import fingerprint, written
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.raking import Bounds, carrying, missed, normal_scores, raked
from sae_pymc.results.benchmarking.levels import level_name, levels_of, reconciled, region_codes
from sae_pymc.results.checks.figures import implausible, missing_areas, other_population
from sae_pymc.results.checks.finding import Finding
from sae_pymc.results.checks.ranges import outside_range, upper_bound
from sae_pymc.results.checks.survey import thinned
from sae_pymc.results.estimates import estimates
from sae_pymc.results.record import UNBENCHMARKED, Record

# Packaging a fit and its ArviZ groups take the streams below.
_STREAM = 6
_ANY_SIGN, _POSITIVE, _SHARES = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)
_METHOD = (
    "The estimates were moved to these figures after fitting, {how}. Each sd is the root of the "
    "posterior variance plus the squared adjustment (Datta, Ghosh, Steorts and Maples 2011), and "
    "intervals and probabilities carry that too."
)
_HOW = {_ANY_SIGN: "by equal amounts", _POSITIVE: "by ratios", _SHARES: "by ratios of their odds"}


@dataclass(frozen=True, eq=False)
class _Quantity:
    """What one set of levels applies to: the area means, their categories, or one indicator.

    The arrays end in (categories, areas), and are views of the whole fit's.
    """

    areas: AreaTable
    estimate: Array
    sd: Array
    draws: Array

    @property
    def fixed(self) -> Mask:
        return np.asarray((self.sd == 0).all(0))


def benchmarked(record: Record, benchmark: Any) -> Record:
    """The record with ``benchmark`` met. One that was benchmarked so before starts afresh."""
    if record.parts_of_ratio:
        raise InputError(
            "Benchmark the fit of the categories or outcomes, and then take their ratio."
        )
    findings = _earlier_benchmarks(record)
    record = record.unbenchmarked
    areas, likelihood, samples = record.areas, record.likelihood, record.samples
    every = levels_of(benchmark, areas, likelihood is not None and likelihood.per_unit)
    all_levels = [level for levels in every.values() for level in levels]
    _refuse_withheld(record, all_levels)

    table, shape = estimates(record), samples["area_mean"].shape[1:]
    estimate, sd = (table[name].to_numpy().reshape(len(areas), -1).T for name in ("estimate", "sd"))
    names = list(dict.fromkeys(["area_mean", record.description.total_of]))
    draws = {name: _by_category(samples[name]) for name in names}
    target, ways = estimate.copy(), list[str]()
    start, start_sd = _with_known_totals(estimate, sd, draws[names[-1]], len(names) > 1)
    for column, levels in every.items():
        at = _rows(column)
        own = _Quantity(
            indicator_alone(areas, column), start[at], start_sd[at], draws["area_mean"][:, at]
        )
        findings += _doubts(levels, own, bool(record.benchmark))
        target[at], way, found = _met(levels, own)
        findings, ways = findings + found, [*ways, _HOW[way]]

    rng = np.random.default_rng([record.seed or 0, _STREAM])
    scores, posterior = normal_scores(len(draws["area_mean"]), rng), record.posterior.copy()
    for name, values in draws.items():
        mean = values.mean(0)
        shift = target - (estimate if name == "area_mean" else mean)
        # The mean of draws that have no variance is too wild to centre them by.
        centre = np.where(np.isfinite(sd) & (shift != 0), target - mean, shift)
        moved = values.copy() if areas.has_indicators else np.empty_like(values)
        for column in every:
            at, bounds = _rows(column), indicator_alone(areas, column).bounds
            moved[:, at] = carrying(values[:, at], centre[at], shift[at], scores, bounds)
        before = record.posterior[name]
        posterior[UNBENCHMARKED + name] = before
        posterior[name] = before.copy(data=moved.swapaxes(1, 2).reshape(before.shape))

    moments = {"estimate": target, "sd": np.hypot(sd, target - estimate)}
    moments |= {name: target for name in names if name in record.columns}
    columns = record.columns | {name: x.T.reshape(shape) for name, x in moments.items()}
    words = [level.text for level in all_levels]
    words.append(_METHOD.format(how=" or ".join(dict.fromkeys(ways))))
    result = replace(
        record,
        posterior=posterior,
        columns=columns,
        benchmark=" ".join(words),
        before_benchmarking={
            name: getattr(record, name)
            for name in ("description", "columns", "benchmark", "warnings")
        },
        **_provenance(record, benchmark, all_levels),
        benchmarked_regions={level_name(level): region_codes(level) for level in all_levels},
    )
    notes = [*other_population(areas, columns["estimate"]), _untouched(areas, list(every))]
    return _with_findings(result, record, [*findings, *map(Finding, notes)])


def _provenance(record: Record, benchmark: Any, levels: list[Constraint]) -> dict[str, Any]:
    """The figures join the call, and the columns that they name join the fingerprint."""
    if not record.call:
        return {}
    text, areas = written(benchmark), record.areas
    named = [text, *(repr(name) for level in levels for name in level.by)]
    own = fingerprint({"table of areas": areas.all_columns}, list(areas.labels.names), named, ())
    return {"call": record.call | {"benchmarked": text}, "fingerprint": record.fingerprint | own}


def _rows(column: int | None) -> slice:
    return slice(None) if column is None else slice(column, column + 1)


def _by_category(draws: Array) -> Array:
    return draws.reshape(*draws.shape[:2], -1).swapaxes(1, 2)


def _with_known_totals(
    estimate: Array, sd: Array, totals: Array, apart: bool
) -> tuple[Array, Array]:
    """Where totals have draws ``apart``, an area that was counted in full keeps its count."""
    if not apart:
        return estimate, sd
    is_counted = (np.ptp(totals, axis=0) == 0).all(0)
    return np.where(is_counted, totals[0], estimate), np.where(is_counted, 0, sd)


def _met(levels: list[Constraint], own: _Quantity) -> tuple[Array, Bounds, list[Finding]]:
    """The estimates that meet the figures, the range that they were kept in, and what to say."""
    bounds, top = own.areas.bounds, np.inf
    if np.isinf(bounds[0]):
        # A linear model has no range of its own, but its data may plainly have one.
        direct = own.areas.direct[np.isfinite(own.areas.direct)]
        least = min(own.estimate[:, ~own.fixed].min(initial=1), *(x.figure.min() for x in levels))
        if least > 0 and len(direct) and direct.min() >= 0:
            bounds, top = _POSITIVE, upper_bound(direct)
    settled, findings = reconciled(levels, thinned(own.draws), bounds, own.fixed)
    target = raked(own.estimate, settled, bounds, own.fixed)
    if target.max() > top >= own.estimate.max() and all(x.figure.max() < top for x in settled):
        of_top = [replace(level, figure=level.figure / top) for level in settled]
        target = top * raked(own.estimate / top, of_top, _SHARES, own.fixed)
        bounds = (0.0, top)
    for level in settled:
        if (is_missed := missed(target, level, bounds)).any():
            others = [level_name(other) for other in settled if other is not level]
            raise InputError(
                f"No estimates in the data's range meet the figures {level_name(level)}, in "
                f"{listing(np.array(level.labels)[is_missed])}. "
                + (f"They contradict those {' or '.join(others)}, or the" if others else "The")
                + " areas that are known exactly leave no room."
            )
    return target, _SHARES if np.isfinite(bounds[1]) else bounds, findings


def _doubts(levels: list[Constraint], own: _Quantity, has_benchmark: bool) -> list[Finding]:
    few, found = thinned(own.draws), []
    for level in levels:
        means = level.mean(few)
        is_pinned = (np.ptp(means, axis=0) <= 1e-9 * np.abs(means[0])).all(0)
        if has_benchmark and (is_pinned & (level.mean(~own.fixed) > 0)).any():
            raise InputError(
                "The model's own benchmark has taken the uncertainty of these regions away, and "
                "nothing can bring it back. Fit without benchmark=, and give all the figures here."
            )
        found += missing_areas(level, own.areas)
        found += implausible(level, own.areas, few.swapaxes(1, 2), from_survey=True)
    return [Finding(text, True) for text in found]


def _earlier_benchmarks(record: Record) -> list[Finding]:
    found = []
    if record.before_benchmarking:
        found.append(
            "This fit was benchmarked before, and the new figures replace those. To meet several "
            "levels, give them in one list."
        )
    if earlier := record.unbenchmarked.benchmark:
        found.append(
            "The model has a benchmark of its own, which the moved estimates need no longer meet. "
            f"To keep it, give it here too. It was: {earlier}"
        )
    return [Finding(text, True) for text in found]


def _refuse_withheld(record: Record, levels: list[Constraint]) -> None:
    has_withheld = record.likelihood is not None and np.isnan(record.likelihood.observed).any()
    if has_withheld and any(level.from_sample for level in levels):
        raise InputError(
            "Some counts are withheld for their size, so the others give no fair figure for "
            "'sample'. Give the published figures as numbers."
        )


def _untouched(areas: AreaTable, columns: list[Any]) -> str:
    text = "The parameters, LOO and the checks are those of the model before benchmarking"
    if areas.has_indicators and len(others := areas.categories.delete(columns)):  # type: ignore[union-attr]
        text += f", and so is each of {listing(others)}"
    return f"{text}."


def _with_findings(record: Record, before: Record, findings: list[Finding]) -> Record:
    """Add the warnings and notes. That on the range counts intervals, so it is made again."""
    stale = [text for text, _ in outside_range(before)]
    findings = list(dict.fromkeys([*findings, *outside_range(record)]))
    warnings = [*before.warnings, *(text for text, serious in findings if serious)]
    notes = [*before.description.notes, *(text for text, serious in findings if not serious)]
    for texts, earlier in ((warnings, before.warnings), (notes, before.description.notes)):
        for text in set(stale) & set(earlier):
            texts.remove(text)
    description = replace(record.description, notes=tuple(filter(None, notes)))
    return replace(record, description=description, warnings=tuple(warnings))
