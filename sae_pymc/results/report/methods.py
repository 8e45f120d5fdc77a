"""A fit in one paragraph of plain text, for the methods note of a release."""

from collections.abc import Sequence

import numpy as np

from sae_pymc.inputs.areas import AreaTable
from sae_pymc.results.record import Record
from sae_pymc.results.selection import heading, in_order, label_text, place_column, time_column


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


def unsampled_count(areas: AreaTable) -> int:
    return int(np.isnan(areas.direct).reshape(len(areas), -1).all(axis=1).sum())


def paragraph(record: Record, level: float, thresholds: Sequence[float]) -> str:
    description, areas = record.description, record.areas
    subject = description.response
    if areas.has_indicators:
        subject += f" ({', '.join(map(str, areas.categories))})"  # type: ignore[arg-type]
    priors = "; ".join(
        f"{name.replace('_', ' ')}, {text}" for name, text in description.priors.items()
    )
    sentences = [
        f"{heading(subject)} for {extent(areas)} come from a Bayesian small area model "
        f"({description.title}).",
        description.summary,
    ]
    if description.formula:
        sentences.append(f"The formula is {description.formula}.")
    if priors:
        sentences.append(f"The priors are: {priors}.")
    if record.benchmark:
        sentences.append(
            f"The estimates are benchmarked: {record.benchmark[0].lower()}{record.benchmark[1:]}"
        )
    if unsampled := unsampled_count(areas):
        rows = "areas" if areas.labels.nlevels == 1 else "domains"
        sentences.append(
            f"For {unsampled:,} of the {len(areas):,} {rows} there is no direct estimate, and the "
            "figure is a prediction from the model."
        )
    sizes = record.posterior.sizes
    names = {"sae-pymc": "sae-pymc", "pymc": "PyMC"}
    software = [f"{names[key]} {record.versions[key]}" for key in names if key in record.versions]
    what = "a posterior mean, given with its posterior standard deviation"
    if record.before_benchmarking:
        what = "a posterior mean that was so moved, given with its root mean squared error"
    sentences += [
        *description.notes,
        f"Each estimate is {what} and a "
        f"{100 * level:g}% credible interval with equal tails. These measures of uncertainty "
        "assume that the model holds, and do not cover errors such as non-response.",
        "Estimates are graded reliable up to a coefficient of variation of "
        f"{100 * thresholds[0]:g}%, "
        f"to be used with caution up to {100 * thresholds[1]:g}%, and unreliable above that.",
        f"The results rest on {sizes['chain'] * sizes['draw']:,} posterior draws, made with "
        f"{' and '.join(software) or 'sae-pymc'}.",
        f"Reference: {description.citation}",
    ]
    return " ".join(f"{sentence.rstrip('.')}." for sentence in sentences)
