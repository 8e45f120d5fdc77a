"""``sae-pymc direct``."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from sae_pymc.cli.conditions import meets
from sae_pymc.cli.direct_options import Question, SurveyDesign
from sae_pymc.cli.messages import note
from sae_pymc.cli.output import check_writable
from sae_pymc.cli.reading_options import Reading
from sae_pymc.cli.tables import File, column_list, kinds_of, open_files
from sae_pymc.errors import InputError, collected_warnings, listing, rounded
from sae_pymc.files.cells import is_marker
from sae_pymc.files.codes import Shared, codebook, doubt_about, plain
from sae_pymc.files.origin import ORIGINS, origin_of
from sae_pymc.files.writing import write_estimates
from sae_pymc.inputs.labels import match_labels, with_value_labels
from sae_pymc.inputs.outcomes import OUTCOME
from sae_pymc.inputs.spellings import label_key
from sae_pymc.survey.answers import are_categories, membership
from sae_pymc.survey.direct import direct

# Among numbers these mark a missing value, but among words they are answers: No, and none.
_MARKERS_THAT_ARE_ANSWERS = ("N", "None")
_TRUTH = {"true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_IN_DASHES = {
    r"(Column '(.*)' holds .* subpopulation), make .* == '?(.*?)'?\.$": (
        r"\1, name its value, as in --where '\2=\3'."
    ),
    r"make a column .* == (.*)\)\.where\(.*": r"name the value to count, as in --equals \1.",
    r"\blonely_cluster='(\w+)'": r"--lonely-cluster \1",
    r"\b(incomplete|statistic|clusters)='(\w+)'": r"--\1 \2",
    r"\b(where|denominator|area)=(?=[ .])": r"--\1",
}


def run_direct(
    data: Path,
    question: Question,
    design: SurveyDesign,
    population: Path | None,
    out: Path,
    reading: Reading,
) -> None:
    out = out.expanduser()
    if out.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"--out names the file to write, ending in .csv or .xlsx, not '{out}'.")
    check_writable([out], [data, population])
    files = open_files(reading, data=data, population=population)
    survey = files["data"]
    y, area, strata, clusters, fpc = (
        column_list(names or (), survey)
        for names in (question.y, question.area, design.strata, design.clusters, design.fpc)
    )
    conditions = _conditions(question.where or [], survey)
    labels, numbers = [*area, *strata, *clusters], [design.weights, *fpc, question.members]
    answers = [*y, *filter(None, [question.denominator])]
    unasked = [*dict(conditions), *([] if clusters else survey.likely_clusters)]
    frame = survey.read(kinds_of(either=unasked) | kinds_of(labels, answers, numbers))
    frame, where = _with_subpopulation(frame, conditions, survey)
    rows = used_rows(frame, design.weights, where)
    if question.denominator is not None:
        response(frame, question.denominator, None, rows, survey)
    for at, name in enumerate(y):
        values = response(frame, name, question.equals, rows, survey, may_be_categories=len(y) == 1)
        if question.equals is not None and name in (*labels, *numbers, question.denominator):
            y[at] = f"{name}={question.equals}"  # the column is needed as it is, too
        frame[y[at]] = values
    areas = None
    if file := files.get("population"):
        keys = [name for name in area if name in file] or area
        taken = {file.require(name) for name in keys}
        areas = file.read(kinds_of(keys, [name for name in file.table.names if name not in taken]))
    with _in_dashes() as warned:
        table = direct(
            frame,
            y[0] if len(y) == 1 else y,
            area=area or None,
            weights=design.weights,
            strata=strata,
            clusters=clusters,
            fpc=fpc,
            population=areas,
            incomplete=question.incomplete,
            where=where,
            statistic=question.statistic,
            denominator=question.denominator,
            lonely_cluster=design.lonely_cluster,
            members=question.members,
        )
    notes = table.attrs.get("notes", [])
    for text in notes:
        note(text)
    for text in (text for text in warned if text not in notes):
        warnings.warn(_respelled(text), stacklevel=1)
    out.parent.mkdir(parents=True, exist_ok=True)
    keys = [*area, *([OUTCOME] if OUTCOME in table and OUTCOME not in area else [])]
    write_estimates(table.set_index(keys or "n"), out)
    if not keys:
        estimate, se = (rounded(table[name].item(), 4) for name in ("direct", "direct_se"))
        print(f"Wrote the whole survey's estimate, {estimate} with standard error {se}, to {out}")
        return
    written = f"{len(table):,} areas"
    if keys != area:
        written = f"{len(table):,} rows for the outcomes {listing(table[OUTCOME].unique())}"
    print(f"Wrote {written}, {(table['n'] > 0).sum():,} of them sampled, to {out}")
    if zeros := (table["direct_se"] == 0).sum():
        note(
            f"{zeros:,} standard error(s) are zero, which is no sign of precision. To fit these "
            "estimates, give fay-herriot the option --zero-variance smooth."
            + (" The shares of categories go to multinomial, as they are." if keys != area else "")
        )


def _respelled(message: str) -> str:
    for pattern, replacement in _IN_DASHES.items():
        message = re.sub(pattern, replacement, message)
    return message


@contextmanager
def _in_dashes() -> Iterator[list[str]]:
    """Gather the warnings of `direct`, and write its own arguments in an error as options."""
    try:
        with collected_warnings() as warned:
            yield warned
    except InputError as error:
        raise InputError(_respelled(str(error))) from None


def _conditions(texts: list[str], file: File) -> list[tuple[str, str | None]]:
    """Each ``--where`` as a column and its values; None for a column of 1 and 0."""
    parts = [(text, "", "") if text in file else text.partition("=") for text in texts]
    return [(name.strip(), values.lstrip("=") if given else None) for name, given, values in parts]


def _membership(frame: pd.DataFrame, name: str, values: str | None, file: File) -> pd.Series:
    """1 in the rows that meet one condition, 0 in those that do not, and NaN where not known."""
    known = frame[name].mask(_unanswered(frame[name]) & (frame[name] != values))
    frame = frame.assign(**{name: known})
    if values is not None:
        return pd.Series(meets(frame, name, values, file), dtype=float).mask(known.isna())
    if known.dtype.kind == "O" and not codebook(frame, name):
        # TRUE and FALSE with gaps are read as labels.
        truth = known.astype(object).map(label_key, na_action="ignore").map(_TRUTH)
        frame[name] = truth.where(truth.notna(), known)
    with _in_dashes():
        return pd.Series(membership(frame, name))


def _with_subpopulation(
    frame: pd.DataFrame, conditions: list[tuple[str, str | None]], file: File
) -> tuple[pd.DataFrame, str | None]:
    """The frame with a column that marks who meets all conditions, and that column's name."""
    if not conditions:
        return frame, None
    marks = pd.concat([_membership(frame, *condition, file) for condition in conditions], axis=1)
    # Who fails one condition is outside, whatever is unknown about the others.
    member = marks.prod(axis=1, skipna=False).mask((marks == 0).any(axis=1), 0)
    name = " and ".join(f"{name}={values or 1}" for name, values in conditions)
    frame = frame.assign(**{name: member})
    frame.attrs[ORIGINS] = Shared.fromkeys(frame.columns, origin_of(frame, conditions[0][0]))
    return frame, name


def used_rows(frame: pd.DataFrame, weights: str | None, where: str | None = None) -> pd.Series:
    rows = pd.Series(True, frame.index) if weights is None else frame[weights] != 0
    return rows if where is None else rows & (frame[where] == 1)


def response(
    frame: pd.DataFrame,
    y: str,
    equals: str | None,
    rows: pd.Series,
    file: File,
    may_be_categories: bool = False,
) -> pd.Series:
    """The values to average, of which the ``rows`` will be used."""
    if equals is None:
        if may_be_categories and are_categories(answers := answered(frame[y])):
            return answers
        file.refuse_codes(frame, y, rows.to_numpy())
        if isinstance(frame[y].dtype, pd.CategoricalDtype):
            levels = frame[y].cat.categories
            example = codebook(frame, y).get(1, levels[0] if len(levels) else "")
            raise InputError(
                f"Column '{y}' has value labels. For a share, name the one to count, as in "
                f"--equals '{example}'. To use its codes, give --numbers {y}."
            )
        return frame[y]
    indicator = _indicator(frame, y, equals)
    note(_what_counted(frame, y, equals, indicator, rows))
    doubt = doubt_about(
        frame, y, (rows & (indicator == 0)).to_numpy() | (indicator == 1).to_numpy()
    )
    if doubt is not None and doubt.spoils_a_mean:
        advice = file.table.request.spell("missing", {y: doubt.codes})
        warnings.warn(f"{doubt.finding} If they mean no answer, give {advice}.", stacklevel=1)
    return indicator


def answered(values: pd.Series) -> pd.Series:
    """With the markers of a missing answer as missing."""
    return values.mask(_unanswered(values)) if values.dtype.kind == "O" else values


def _unanswered(values: pd.Series) -> pd.Series:
    markers = [
        level
        for level in values.dropna().unique().tolist()
        if isinstance(level, str) and level not in _MARKERS_THAT_ARE_ANSWERS
        if is_marker(level) or _SPREADSHEET_ERROR.fullmatch(level)
    ]
    return values.isna() | values.isin(markers)


def _indicator(frame: pd.DataFrame, name: str, wanted: str) -> pd.Series:
    """1 where the column has the wanted code or label, 0 where it has another, else NaN."""
    values = frame[name]
    levels = with_value_labels(pd.Index(values.dropna().unique().tolist(), name=name), frame)
    asked = pd.Index([wanted])
    if values.dtype.kind == "b" and wanted in ("0", "1"):
        asked = pd.Index([wanted == "1"])
    level = levels[match_labels(asked, levels, "The value of --equals was", f"column '{name}'")[0]]
    # 'Yes' and 'yes' are one answer, whereas '01' and '1' may be two codes.
    key = label_key(level)
    alike = [level] if key.isdigit() else [other for other in levels if label_key(other) == key]
    chosen = values.isin(alike)
    return chosen.astype(float).mask(_unanswered(values) & ~chosen)


def _what_counted(
    frame: pd.DataFrame, name: str, wanted: str, indicator: pd.Series, rows: pd.Series
) -> str:
    book = codebook(frame, name)
    is_coded = frame[name].dtype.kind in "iuf"

    def shown(chosen: pd.Series) -> str:
        levels = frame.loc[chosen & rows, name].dropna().unique().tolist()
        return listing(book.get(level, plain(level)) if is_coded else level for level in levels)

    text = f"in column '{name}', {shown(indicator == 0) or 'nothing'} counted as not '{wanted}'"
    markers = shown(indicator.isna())
    return f"{text}, and {markers} as missing." if markers else f"{text}."
