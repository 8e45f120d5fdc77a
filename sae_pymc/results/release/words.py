"""The text that the workbook and the page share. None of it holds an estimate."""

from collections.abc import Collection

import pandas as pd

from sae_pymc.results.estimates import CV_LIMITS
from sae_pymc.results.record import NUMERATOR, Record
from sae_pymc.results.release.levels import Geography
from sae_pymc.results.release.measures import LEVEL, Measure, periods_of
from sae_pymc.results.release.options import Options
from sae_pymc.results.release.withholding import CAUTION, CONFIDENTIAL, NO_SAMPLE, UNRELIABLE
from sae_pymc.results.report import methods
from sae_pymc.results.selection import label_text, says_nothing

_CAUSES = {
    "data": "the data",
    "model": "the model",
    "benchmark": "the figures that the estimates are made to agree with",
    "seed": "the random numbers of the computation",
    "software": "the software",
}

_TOTALS = {
    "area_mean": "A total is the estimate times the place's population, which is taken as known.",
    NUMERATOR: "A total is that of the ratio's numerator. Populations are taken as known.",
}
_OF_ACTUAL_UNITS = (
    "An estimate is a place's underlying rate. A total counts its actual population, part of which "
    "was observed, so the two can differ a little, and so can their ranges."
)


def outcome(record: Record, options: Options) -> str:
    response = record.description.response
    text = options.outcome or ("Estimates" if says_nothing(response) else response)
    return text[0].upper() + text[1:]


def title(outcome: str, geography: Geography, options: Options) -> str:
    text = f"{outcome} by area" + (f", {options.whole}" if options.whole else "")
    if geography.time is None:
        return text
    periods = periods_of(geography)
    return f"{text}, {' to '.join(dict.fromkeys(map(label_text, (periods[0], periods[-1]))))}"


def sections(geography: Geography, options: Options) -> dict[str, list[str]]:
    reading = [
        "These figures are estimates. An area's own data are often too few for a figure, so a "
        "statistical model combines them with what other areas show.",
        f"Each estimate has a range, which holds the true figure with a probability of {LEVEL:.0%} "
        "if the model is right. A difference is called clear only if its own range leaves out "
        "zero. No clear difference does not mean that there is none, and among many comparisons a "
        "few will look clear by chance.",
    ]
    if len(geography.levels) > 2 or geography.whole.is_listed:
        reading.append(
            "The figures of larger places agree with those of their areas before rounding."
        )
    if options.totals:
        reading.append(_TOTALS.get(geography.record.description.total_of, _OF_ACTUAL_UNITS))
    if geography.record.parts_of_ratio:
        reading.append("Each figure is a ratio. That of a larger place is the ratio of its totals.")
    if geography.has_weights and geography.record.areas.size is None and options.weights is None:
        reading.append(
            "In the figures of larger places, each area counts by the number of units observed in "
            "it, or by their exposure. That need not be its population."
        )
    if partial := [x.title.lower() for x in geography.levels if (x.row < 0).any()]:
        reading.append(f"Some areas belong to no {' or '.join(partial)}, and count only elsewhere.")
    if not geography.has_weights:
        reading.append("The average counts each area once, whatever its population.")
    if geography.time is not None:
        is_panel = geography.time in geography.record.description.correlated_errors
        reading.append(
            "A change is from the period before. Its range "
            + (
                "allows for the periods sharing"
                if is_panel
                else "assumes that the periods share no"
            )
            + " respondents. None is given for a place whose areas are not the same in both."
        )
    found = {"How to read the figures": reading}
    if options.source is not None:
        found["Source"] = [options.source]
    if (options.max_cv, options.max_width, options.min_population) != (None, None, None):
        found["What withholding protects"] = _limits(options)
    return found | {"Method": [methods.paragraph(geography.record, options.outcome, LEVEL)]}


def _limits(options: Options) -> list[str]:
    found = []
    if options.min_population is not None:
        found.append(
            "The figure of a place with a small population cannot be worked out exactly from the "
            "others in this release. The combined figure of several withheld places can be, and "
            "may narrow down each of theirs. Nor do the rules guard against comparing this release "
            "with another, or with a period in which the place is shown."
        )
    if options.max_cv is not None or options.max_width is not None:
        found.append(
            "An unreliable figure is withheld because it could mislead, and is not secret. It may "
            "be possible to work it out from the others, but it would be no more reliable for that."
        )
    return found


def key(flags: Collection[str], options: Options, measures: list[Measure]) -> dict[str, str]:
    """What each flag that is in use means."""
    limits = []
    if options.max_cv is not None:
        limits.append(f"its coefficient of variation is above {100 * options.max_cv:g}%")
    if options.max_width is not None:
        symbols = {measure.unit.of_differences.symbol for measure in measures}
        symbol = symbols.pop() if len(symbols) == 1 else ""
        limits.append(f"its range is wider than {options.max_width:,g} {symbol}".strip())
    meanings = {
        CONFIDENTIAL: f"The place has a population under {options.min_population or 0:,.10g}, "
        "or its figure would give away that of such a place.",
        UNRELIABLE: f"The estimate is too uncertain to publish: {', or '.join(limits)}.",
        CAUTION: "The estimate is uncertain, so read it with its range. Its coefficient of "
        f"variation (its standard error as a share of itself) is above {100 * CV_LIMITS[0]:g}%.",
        NO_SAMPLE: "The place has no data of its own. Its figure is predicted from other areas.",
    }
    return {flag: text for flag, text in meanings.items() if any(flag in each for each in flags)}


def revisions(changed: list[str], is_known: bool, status: pd.Series) -> list[str]:
    *first, last = [_CAUSES[cause] for cause in changed] or [""]
    why = "The data and the model are those of the previous release." if is_known else ""
    if changed:
        what = f"{', '.join(first)} and {last}" if first else last
        only = "only " if is_known and not first else ""
        why = f"Since the previous release, {only}{what} changed."
    if not is_known:
        why += " The record of one release is incomplete, so other changes cannot be ruled out."
    counts = status.value_counts()
    told = {
        "revised": "Revised",
        "within noise": "Moved by no more than the noise of the computation",
        "unchanged": "Unchanged",
        "added": "New",
        "removed": "No longer given",
        "withheld": "Confidential in one release or both",
    }
    parts = [f"{text}: {counts[name]:,}." for name, text in told.items() if name in counts]
    return [
        why.strip(),
        f"The workbook lists the {len(status):,} figures for areas. {' '.join(parts)}",
    ]
