"""The package's error and warning, and the wording that their messages share."""

import secrets
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from threading import RLock
from types import ModuleType


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out.

    Examples
    --------
    >>> try:
    ...     sae.fay_herriot("spending ~ 1", sae.datasets.milk(), area="area", se="SE")
    ... except sae.InputError as error:
    ...     print(error)
    The data has no column 'SE'. Did you mean 'se'?
    """


class FitWarning(UserWarning):
    """A result needs a second look. The `Fit` keeps the text in ``fit.warnings``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sae.FitWarning)  # stop a pipeline at the first one
    """


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str, depth: int = 1) -> None:
    """Raise a `FitWarning` at the user's line, ``depth`` calls above the caller."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, FitWarning, stacklevel=depth + 2)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather what `warn` is told in this thread. Python's own filters are shared by all threads."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


_FILTERS_LOCK = RLock()


@contextmanager
def warning_filters() -> Iterator[None]:
    """``warnings.catch_warnings``, for one thread at a time. Keep what runs inside short.

    Two threads that overlap would each put back what the other had set, and leave it for good.
    """
    with _FILTERS_LOCK, warnings.catch_warnings():
        yield


def in_task() -> bool:
    """Whether this is one of many tasks, whose warnings and progress are reported together."""
    return _COLLECTED.get() is not None


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    items = list(items)
    names = [", ".join(map(str, x)) if isinstance(x, tuple) else x for x in items[:most]]
    shown = ", ".join(f"'{name}'" for name in names)
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def nearest(name: object, candidates: Iterable[object], most: int = 1) -> list[str]:
    """The candidates that are spelled most like ``name``, whatever their case."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    return [folded[key] for key in get_close_matches(str(name).casefold(), folded, n=most)]


def suggestion(name: object, candidates: Iterable[object]) -> str:
    """A sentence that offers the nearest candidate, or else lists them."""
    candidates = list(candidates)
    close = nearest(name, candidates)
    return f"Did you mean '{close[0]}'?" if close else f"There are: {listing(candidates, 12)}."


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among the choices."""
    choices = list(choices)
    if value not in choices:
        allowed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{argument} must be one of {allowed}, not {value!r}.")


def whole_number(argument: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def chosen_seed(seed: object) -> int:
    """The user's seed, or a fresh one that can be reported."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. "
            f'Install it with: pip install "sae-pymc[{extra}]"'
        ) from error


def rounded(value: float, digits: int = 3) -> str:
    """A number for a message: a few significant digits, and no exponent at everyday sizes."""
    value = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"
