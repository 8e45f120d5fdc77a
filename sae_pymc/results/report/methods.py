"""A fit in one paragraph of plain text, for the methods note of a release."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sae_pymc.inputs.areas import AreaTable
from sae_pymc.results.record import Record
from sae_pymc.results.selection import (
    in_order,
    label_text,
    period_column,
    place_column,
    time_column,
)

_TERM = re.compile(r"The term (.+?) is (an? .+?), with [^.]*\. ?")
_PLAINER = {
    _TERM.pattern: "",
    r"for each '[^']*'": "for each group",
    r" \(\(.* has \w+\)": "",  # the terms, as earlier releases listed them
    r"the scale log\(y [^)]*\)": "a shifted log scale",  # the shift can be one household's value
}


def extent(areas: AreaTable) -> str:
    """Such as "350 areas by year (2004 to 2023)"."""
    place, time = place_column(areas), time_column(areas)
    others = []
    for name in [name for name in areas.labels.names if name != place]:
        labels = [label_text(label) for label in in_order(areas, name)]
        is_span = name == time and len(labels) > 1
        if is_span or len(labels) == 1:
            others.append(
                f"{name} ({labels[0]} to {labels[-1]})" if is_span else f"{name} ({labels[0]})"
            )
        else:
            others.append(f"{name} ({len(labels):,} values)")
    places = f"{len(areas.labels.unique(place if others else None)):,} areas"
    return f"{places} by {' and '.join(others)}" if others else places


def paragraph(
    record: Record, outcome: str | None, level: float, thresholds: Sequence[float] = ()
) -> str:
    """It names no column, parameter or area, and holds no estimate, so it can be published."""
    description, areas, sizes = record.description, record.areas, record.posterior.sizes
    names = {"sae-pymc": "sae-pymc", "pymc": "PyMC"}
    software = [f"{names[key]} {record.versions[key]}" for key in names if key in record.versions]
    what = "a posterior mean"
    if record.before_benchmarking:
        what += " that was so moved, whose uncertainty is its root mean squared error"
    sentences = [
        f"The estimates{f' ({outcome})' if outcome else ''} for {_plain_extent(areas)} come from a "
        f"Bayesian small area model ({description.title})",
        *_assumptions(description.summary),
        *_options(record),
        f"Each estimate is {what}. Its {100 * level:g}% credible interval has equal tails. "
        "The intervals assume that the model holds, and do not cover errors such as non-response",
    ]
    if len(thresholds):
        sentences.append(
            "Estimates are graded reliable up to a coefficient of variation of "
            f"{100 * thresholds[0]:g}%, to be used with caution up to {100 * thresholds[1]:g}%, "
            "and unreliable above that"
        )
    sentences += [
        f"The results rest on {sizes['chain'] * sizes['draw']:,} posterior draws, made with "
        f"{' and '.join(software) or 'sae-pymc'}",
        f"Reference: {description.citation}",
    ]
    return " ".join(f"{sentence.rstrip('.')}." for sentence in sentences)


def _plain_extent(areas: AreaTable) -> str:
    time = period_column(areas)
    if time is None:
        return f"{len(areas):,} {'areas' if areas.labels.nlevels == 1 else 'domains'}"
    periods = in_order(areas, time)
    first, last = label_text(periods[0]), label_text(periods[-1])
    count = len(areas.labels.droplevel(time).unique())
    noun = "areas" if areas.labels.nlevels == 2 else "domains"
    return f"{count:,} {noun} {f'in {last}' if first == last else f'from {first} to {last}'}"


def _assumptions(summary: str) -> list[str]:
    """A model's summary without its names. Saved fits have only the text, so this reads that."""
    effects = Counter(
        words + (", with a copy for each group" if "by=" in call else "")
        for call, words in _TERM.findall(summary)
    )
    for pattern, plain in _PLAINER.items():
        summary = re.sub(pattern, plain, summary)
    listed = [
        text.replace("each level", "each group") + ("" if count == 1 else f" ({count} of these)")
        for text, count in effects.items()
    ]
    return [summary.strip()] + ([f"The effects are: {'; '.join(listed)}"] if listed else [])


def _options(record: Record) -> list[str]:
    areas, notes = record.areas, " ".join(record.description.notes)
    scale = re.search(r"parameters are on the (\w+) scale", notes)
    unsampled = np.count_nonzero(~areas.has_direct)
    correlated = set(record.description.correlated_errors)
    rows = "areas" if areas.labels.nlevels == 1 else "domains"
    sentences = {
        f"The model works on the {scale and scale[1]} scale": scale,
        "The sampling variances of the direct estimates are smoothed": areas.design_se is not None
        or "were predicted from the sample sizes" in notes,
        "The fit allows for the survey weights": areas.survey_weight is not None
        and not areas.has_indicators,
        "The fit allows for the survey's clusters": areas.n_clusters is not None,
        "Sampling errors are correlated over time": correlated - {areas.outcome},
        "The sampling errors of an area's outcomes are correlated": areas.outcome in correlated,
        "The model was modified in ways that this description leaves out": "changed after" in notes,
        f"For {unsampled:,} of the {len(areas):,} {rows} there is no direct estimate, and the "
        "figure is a prediction from the model": unsampled,
        "The model is benchmarked to figures for larger areas": record.unbenchmarked.benchmark,
        "The estimates are benchmarked: after fitting they were moved to agree with figures for "
        "larger areas, and their uncertainty includes that adjustment (Datta, Ghosh, Steorts and "
        "Maples 2011)": record.before_benchmarking,
    }
    return [text for text, applies in sentences.items() if applies]
