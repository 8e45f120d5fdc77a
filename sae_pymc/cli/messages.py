"""Notes, warnings and errors as plain lines on standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from sae_pymc.errors import InputError

_KEYWORDS = (
    "variance|se|moe|moe_level|n|size|transform|zero_variance|effects|degrees_of_freedom|"
    "variance_by|relative_variance|variance_ratios|predictor|benchmark|method|draws|chains|"
    "scale|interval|level|strata|clusters|fpc|population|shapes|on|neighbours|"
    "sampling_correlation|snap|contiguity|join_islands|trials|exposure|"
    "members|max_cv|max_width|min_population|decimals|unit|counts|over"
)
_PHRASES = {
    r" If the label is 'NA'.*": "",
    r"Fit without benchmark=, and give .*? to fit\.benchmarked\(\)": "Add --benchmarked",
    r"Fit without it, and use fit\.benchmarked\('sample'\)": "Add --benchmarked",
    r"fit\.benchmarked\('sample'\)": "--benchmark sample --benchmarked",
    r"sae\.smooth_variances": "--zero-variance smooth",
    r"make a column of True and False, such as .* == ": "name the value to count, as in --equals ",
    r"sae\.(\w*(?:herriot|error|model|nomial|poisson|_map))\b": lambda found: found[1].replace(
        "_", "-"
    ),
    r"\b(by|weights)=(?:'([^']*)')?": lambda found: _option(f"benchmark-{found[1]}", found[2]),
    r"sae\.neighbours\(\.\.\., snap=([^)]*)\)": r"--snap \1",
    r"sae\.neighbours\(shapes, on=\.\.\.\)": "--neighbours-on",
    r"sae\.neighbours a wider": "a wider",
    r"data\['[^']*'\] = sae\.periods\(data\['([^']*)'\], '([^']*)'\)": r"--periods \1=\2",
    r"\b(finite|percent)=True": r"--\1",
    r"\bindicators=\['mean'\]": "--indicators mean",
    r"sae\.(direct|sampling_correlation)\b(?!\()": lambda found: (
        f"sae-pymc {found[1].replace('_', '-')}"
    ),
    rf"\b({_KEYWORDS})=(?:'([^']*)'|\"([^\"]*)\"|(\d+)|\.\.\.)?": (
        lambda found: _option(found[1], found[2] or found[3] or found[4])
    ),
    r"\b(moe_level|prior_size|degrees_of_freedom|variance_by|variance_ratios)\b(?!')": (
        lambda found: _option(found[1].replace("prior", "benchmark-prior"), None)
    ),
}


def _option(name: str, value: str | None) -> str:
    return f"--{name.replace('_', '-')} {value or ''}".strip()


def in_dashes(message: str) -> str:
    """A message of the library, with its Python arguments written as options."""
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]
    return message


def note(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr)


def _show_warning(shown: set[str], message: Warning | str, *rest: object, **more: object) -> None:
    """Once only, since a fit repeats what its factory has said."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {in_dashes(str(message))}", file=sys.stderr)


def _system_error(error: OSError) -> str:
    cause = f"{error.strerror or error}"
    if error.filename is not None:
        cause += f": '{error.filename}'"
    if isinstance(error, PermissionError):
        cause += ". If another program has the file open, close it"
    return f"{cause}. Earlier results are unchanged."


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings and expected failures without a traceback. Bad input has exit status 2."""
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, set())
        try:
            yield
            return
        except (InputError, ImportError) as error:
            status, message = 2, in_dashes(str(error))
        except OSError as error:
            status, message = 1, _system_error(error)
        except MemoryError:
            status, message = 1, "Out of memory. Ask for fewer --draws."
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)
