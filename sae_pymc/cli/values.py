"""Priors and lists of numbers from the text of their options. Nothing here evaluates that text."""

import ast
import re
from typing import TYPE_CHECKING, Any

import numpy as np

import sae_pymc as sae
from sae_pymc.errors import InputError, listing, suggestion

_NAMED_PRIORS = ("GammaPrior", "MixturePrior")

if TYPE_CHECKING:
    from sae_pymc.inputs.areas import AreaTable


def numbers_in(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers such as 0.5,2, not '{text}'.") from None


def parse_prior(texts: list[str] | None) -> Any:
    """The factory's ``prior``: one named prior, or a distribution for each of some parameters."""
    priors: dict[str | None, Any] = {}
    for text in texts or ():
        name, prior = _one_prior(text)
        if name in priors or (priors and None in (name, *priors)):
            raise InputError("Give --prior once for each parameter, or one named prior alone.")
        priors[name] = prior
    return priors.get(None, priors) or None


def _one_prior(text: str) -> tuple[str | None, Any]:
    import pymc as pm

    parameter, is_for_one, call_text = text.partition("=")
    if not (is_for_one and parameter.strip().isidentifier()):
        is_for_one, call_text = "", text
    try:
        call = ast.parse(call_text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError
        name = call.func.id
        ordered = [_literal_numbers(node) for node in call.args]
        named = {str(keyword.arg): _literal_numbers(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, TypeError):
        raise InputError(
            "--prior takes a name and numbers, as in 'GammaPrior(0.005, 0)' or "
            f"'area_variance=InverseGamma(2, 1)', not '{text}'."
        ) from None
    choices = [*pm.distributions.continuous.__all__, "MvNormal"] if is_for_one else _NAMED_PRIORS
    if name not in choices:
        advice = "" if is_for_one else " For one parameter, write 'area_variance=HalfNormal(1)'."
        raise InputError(f"There is no prior '{name}'. {suggestion(name, choices)}{advice}")
    make = getattr(pm, name).dist if is_for_one else getattr(sae, name)
    try:
        return parameter.strip() if is_for_one else None, make(*ordered, **named)
    except (TypeError, ValueError) as error:
        raise InputError(f"--prior '{text}' cannot be used: {error}") from None


def _literal_numbers(node: ast.expr) -> Any:
    value = ast.literal_eval(node)
    if np.asarray(value).dtype.kind not in "iuf":
        raise ValueError
    return value


def labels_in(text: str) -> list[str]:
    """The labels between commas. That in a date such as "Dec 31, 2019" parts nothing."""
    return [x.strip() for x in re.split(r"(?<![a-z.] \d\d)(?<![a-z.] \d),|,(?! \d{4})", text)]


def words_in(formula: str) -> list[str]:
    """All that may be the names of columns."""
    return [quoted or bare for quoted, bare in re.findall(r"`([^`]+)`|([\w.]+)", formula)]


def parse_ratio(text: str, areas: "AreaTable") -> tuple[list[Any], list[Any]]:
    """The arguments of `Fit.ratio`, checked against the categories or outcomes of a table."""
    known = areas.by_outcome if areas.categories is None else areas.categories
    labels = {str(label): label for label in known if label is not None}
    # A label may hold a slash itself.
    for at in (at for at, character in enumerate(text) if character == "/"):
        above, below = ([x] if x in labels else labels_in(x) for x in (text[:at], text[at + 1 :]))
        if labels.keys() >= {*above, *below} and above and below:
            return [labels[x] for x in above], [labels[x] for x in below]
    there = f"There are {listing(labels, 12)}." if labels else "This model has none."
    raise InputError(
        "--ratio takes categories or outcomes, as in unemployed/employed,unemployed, not "
        f"'{text}'. {there}"
    )
