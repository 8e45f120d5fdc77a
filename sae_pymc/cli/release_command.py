"""``sae-pymc release``."""

from pathlib import Path
from typing import Annotated

import typer

from sae_pymc.cli.declaring import with_groups
from sae_pymc.cli.options import Outcome, Ratio
from sae_pymc.cli.reading_options import Reading
from sae_pymc.cli.release_options import OUTPUT, AsInPython, Places


@with_groups
def release(
    *,
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A saved fit, such as posterior.nc.")],
    out: Annotated[
        Path,
        typer.Option(
            "--out",
            "--folder",
            help="The folder to publish.",
            metavar="DIR",
            rich_help_panel=OUTPUT,
        ),
    ],
    wording: Outcome,
    places: Places,
    further: AsInPython,
    ratio: Ratio = None,
    reading: Reading,
) -> None:
    """From a saved fit to the tables, the workbook and the page for the public."""
    from sae_pymc.cli.release import run_release

    run_release(fit, out, places, reading, ratio, vars(wording) | vars(further))
