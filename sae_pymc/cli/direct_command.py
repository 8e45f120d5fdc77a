"""The options of ``sae-pymc direct`` and ``sae-pymc sampling-correlation``."""

from pathlib import Path
from typing import Annotated

from sae_pymc.cli.declaring import option, with_groups
from sae_pymc.cli.direct_options import ESTIMATE, Correlated, Question, SurveyDesign
from sae_pymc.cli.options import DataFile
from sae_pymc.cli.reading_options import Reading


@with_groups
def direct(
    *,
    data: DataFile,
    question: Question,
    out: Annotated[Path, option("The .csv or .xlsx file to write.", "FILE", ESTIMATE)],
    population: Annotated[
        Path | None, option("A row for every area; its columns join the result.", "FILE", ESTIMATE)
    ] = None,
    design: SurveyDesign,
    reading: Reading,
) -> None:
    """Make design-based estimates by area from a row per sampled unit."""
    from sae_pymc.cli.direct import run_direct

    run_direct(data, question, design, population, out, reading)


@with_groups
def correlation(
    *,
    data: DataFile,
    asked: Correlated,
    out: Annotated[Path, option("The .json file to write.", "FILE", ESTIMATE)],
    reading: Reading,
) -> None:
    """Estimate how an area's sampling errors correlate, between outcomes or over time."""
    from sae_pymc.cli.correlation import run_correlation

    run_correlation(data, asked, out, reading)
