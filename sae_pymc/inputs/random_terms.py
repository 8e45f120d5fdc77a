"""The random terms of a formula: ``(1 | g)``, and calls such as ``bym2(g)`` and ``s(x)``."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from sae_pymc.errors import InputError, listing, suggestion

INDEPENDENT, HORSESHOE, CORRELATED = "independent", "horseshoe", "correlated"
COVARIATES = "_covariate"
"""The end of the name of the dimension along which a horseshoe's coefficients lie."""
_AND_SO_ON = "..."


@dataclass(frozen=True)
class Syntax:
    """How a term is written: the ``role`` of its first argument, and its further ``options``.

    A role is "group", "place", "time", "covariate" or "covariates". The effects of a term that is
    ``centred`` sum to zero.
    """

    role: str
    usage: str
    options: tuple[str, ...] = ("by",)
    centred: bool = False


SYNTAX = {
    "bym2": Syntax("place", "bym2(g), bym2(g:h) or bym2(g, by=t)"),
    "sar": Syntax("place", "sar(g), sar(g:h) or sar(g, by=t)"),
    "rw1": Syntax("time", "rw1(t) or rw1(t, by=g)", centred=True),
    "rw2": Syntax("time", "rw2(t) or rw2(t, by=g)", centred=True),
    "ar1": Syntax("time", "ar1(t) or ar1(t, by=g)"),
    "s": Syntax("covariate", "s(x) or s(x, k=10)", ("k",)),
    "by_size": Syntax("group", "by_size(area) or by_size(area:year)", ()),
    CORRELATED: Syntax("group", "correlated(outcome, by=area)"),
    HORSESHOE: Syntax("covariates", "horseshoe(a + b + c) or horseshoe(first + ... + last)", ()),
}

_FORMS = "Write (1 | g), (1 | g:h), (1 | g/h) or (0 + x | g), where g, h and x are columns."
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")
_CALL = re.compile(rf"(?<![\w.])({'|'.join(SYNTAX)})\s*\(")


@dataclass(frozen=True)
class RandomTerm:
    """A term as it is written. `hierarchy.effects` makes a model's `Term` of it.

    Attributes
    ----------
    groups
        The columns whose combinations are the term's levels. The last are those of ``by``.
    slope
        A column that multiplies the effects.
    name
        The user's own name for the term.
    covariates, knots
        The columns of which the term is a function, and the user's ``k``.
    lacks_levels
        Whether it `is_centred_by_group`, and nothing else in its formula tells those groups apart.
    anonymous
        Whether its labels are the survey's own, which no population's are matched to.
    """

    groups: tuple[str, ...]
    slope: str | None = None
    kind: str = INDEPENDENT
    name: str | None = None
    by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    knots: int | None = None
    lacks_levels: bool = False
    anonymous: bool = False

    def __str__(self) -> str:
        if self.kind == INDEPENDENT:
            left = "1" if self.slope is None else f"0 + {self.slope}"
            return f"({left} | {':'.join(self.groups)})"
        shown = self.over if len(self.covariates) < 5 else (self.over[0], _AND_SO_ON, self.over[-1])
        arguments = [(" + " if self.covariates else ":").join(shown)]
        if self.by:
            arguments.append(f"by={':'.join(self.by)}")
        if self.knots is not None:
            arguments.append(f"k={self.knots}")
        if self.name is not None:
            arguments.append(f'name="{self.name}"')
        return f"{self.kind}({', '.join(arguments)})"

    @property
    def role(self) -> str:
        """That of the columns that it runs `over`."""
        return "group" if self.kind == INDEPENDENT else SYNTAX[self.kind].role

    @property
    def over(self) -> tuple[str, ...]:
        return self.covariates or self.groups[: len(self.groups) - len(self.by)]

    @property
    def columns(self) -> tuple[str, ...]:
        """All that it uses."""
        return (*self.groups, *([] if self.slope is None else [self.slope]), *self.covariates)

    @property
    def nonlinear_in(self) -> tuple[str, ...]:
        """The covariates of which it needs each unit's own value, since means will not do."""
        return self.over if self.role == "covariate" else ()

    @property
    def is_intercept(self) -> bool:
        """Whether it is of the form ``(1 | g)``."""
        return self.kind == INDEPENDENT and self.slope is None

    @property
    def is_centred_by_group(self) -> bool:
        """Whether its effects sum to zero in each group of ``by``."""
        return bool(self.by) and SYNTAX[self.kind].centred

    def is_per_domain(self, area: Sequence[str]) -> bool:
        """Whether the term has an intercept of its own for each domain."""
        stands_alone = self.slope is None and self.kind != "by_size"
        return stands_alone and set(self.groups) == set(area) and not self.is_centred_by_group

    def is_placed_by(self, columns: Iterable[str]) -> bool:
        """Whether a population with these columns says which effect each of its rows has."""
        return not self.anonymous and set(self.groups) <= set(columns)


def as_name(words: Sequence[str]) -> str:
    """Columns' names as part of a variable's."""
    return "".join(c if c.isalnum() else "_" for c in "_".join(words))


def as_names(labels: Iterable[object]) -> list[str]:
    """Labels as parts of variables' names, which are numbered if two would be alike."""
    names = [as_name([str(label)]) for label in labels]
    return names if len(set(names)) == len(names) else [f"{x}_{at}" for at, x in enumerate(names)]


def spelled(columns: Iterable[object]) -> str:
    """The combination of some columns, as a term takes it."""
    return ":".join(str(name) if str(name).isidentifier() else f"`{name}`" for name in columns)


def group_columns(terms: Sequence[RandomTerm]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in term.groups))


def term_columns(terms: Sequence[RandomTerm]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in term.columns))


def refuse_response(response: str, explaining: Sequence[str]) -> None:
    """Refuse a response that is among the columns which a model uses to explain it."""
    if response in explaining:
        raise InputError(f"'{response}' cannot be the response and explain it too.")


def with_domain_effect(terms: Sequence[RandomTerm], area: Sequence[str]) -> list[RandomTerm]:
    """The terms, and an independent effect per domain unless one of them takes its place."""
    if any(term.is_per_domain(area) for term in terms):
        return list(terms)
    return [*terms, RandomTerm(tuple(area))]


def spelled_out(names: Sequence[str], columns: Iterable[object]) -> list[str]:
    """The ``names``, with each "..." replaced by a table's columns between its two neighbours."""
    known, whole = [name for name in columns if isinstance(name, str)], []
    for position, name in enumerate(names):
        if name != _AND_SO_ON:
            whole.append(name)
            continue
        if not 0 < position < len(names) - 1:
            raise InputError("'...' stands for the columns between two others. Name both.")
        ends = names[position - 1], names[position + 1]
        for end in ends:
            if end not in known:
                raise InputError(
                    f"There is no column '{end}' beside '...'. {suggestion(end, known)}"
                )
        first, last = map(known.index, ends)
        if first >= last:
            raise InputError(f"In the table, '{ends[1]}' does not come after '{ends[0]}'.")
        whole += known[first + 1 : last]
    if repeated := [name for name, count in Counter(whole).items() if count > 1]:
        raise InputError(f"The covariates have {listing(repeated)} twice. Leave one out.")
    return whole


def split_formula(
    formula: str, columns: Iterable[object] | None = None
) -> tuple[str, list[RandomTerm]]:
    """`split_terms` for a formula that must have a random term."""
    if not isinstance(formula, str) or len(_split(formula, "~")) != 2:
        raise InputError(f"Expected a formula such as 'y ~ x + (1 | area)', not {formula!r:.80}.")
    fixed, terms = split_terms(formula, columns)
    if not terms:
        raise InputError(f"The formula '{formula}' has no random term. {_FORMS}")
    return fixed, terms


def split_terms(
    formula: str, columns: Iterable[object] | None = None
) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those terms in the order written.

    A formula that has none, or is no formula, comes back as it is. A curve leaves its straight line
    to the regression, so its covariate stays in the formula. The table's ``columns`` say what "..."
    stands for.
    """
    if not isinstance(formula, str) or len(sides := _split(formula, "~")) != 2:
        return formula, []
    fixed, terms = [], []
    for piece in _split(sides[1], "+"):
        head, *removed = _split(piece, "-")
        bracketed = head.startswith("(") and head.endswith(")")
        alone = not has_random_term(" ".join(removed))
        if alone and bracketed and len(_split(head[1:-1], "|")) > 1:
            terms += _parse(head)
        elif alone and _CALL.match(head) and re.fullmatch(r"\w+\s*\([^()]*\)", _unquoted(head)):
            terms.append(_parse_call(head, columns))
            fixed += [f"`{name}`" for name in terms[-1].nonlinear_in]
        elif call := _CALL.search(_unquoted(piece)):
            raise InputError(
                f"Cannot read '{piece}' in the formula. Add {SYNTAX[call[1]].usage} with '+' as a "
                "term of its own, on columns as they stand."
            )
        elif has_random_term(piece):
            raise InputError(f"Cannot read '{piece}' in the formula. {_FORMS}")
        else:
            fixed.append(piece)
            continue
        fixed += [f"1 - {' - '.join(removed)}"] if removed else []
    if not terms:
        return formula, []
    seen = [(term.kind, frozenset(term.over), frozenset(term.by), term.slope) for term in terms]
    for position, term in enumerate(terms):
        if seen[position] in seen[:position]:
            raise InputError(f"The formula has the term {term} twice. Leave one out.")
    if sum(term.kind == HORSESHOE for term in terms) > 1:
        raise InputError("A formula takes one horseshoe. Put all those covariates into it.")
    right = " + ".join(fixed) or "1"
    terms = [replace(term, lacks_levels=_lacks_levels(term, terms, right)) for term in terms]
    return f"{sides[0]} ~ {right}", terms


def _lacks_levels(term: RandomTerm, terms: Sequence[RandomTerm], fixed: str) -> bool:
    if not term.is_centred_by_group or set(term.by) <= {a or b for a, b in _NAME.findall(fixed)}:
        return False
    intercepts = [other for other in terms if other.slope is None and not other.is_centred_by_group]
    # Levels that last come from a term without the time, or from a series that need not sum to
    # zero.
    return not any(
        other.by if other.role == "time" else other.groups and term.over[0] not in other.groups
        for other in intercepts
    )


def has_random_term(text: str) -> bool:
    """Whether a piece of a formula has anything that looks like a random term."""
    text = _unquoted(text)
    if _CALL.search(text):
        return True
    # Inside a function or braces, as in I((a > 1) | (b > 1)), a bar means "or".
    in_function: list[bool] = []
    for token in re.findall(r"\w\s*\(|[(){}|]", text):
        if token == "|" and not any(in_function):
            return True
        if token in (")", "}"):
            in_function = in_function[:-1]
        elif token != "|":
            in_function.append(token != "(")
    return False


def _unquoted(text: str) -> str:
    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", text)


def _split(text: str, separator: str) -> list[str]:
    """Split where ``separator`` is outside all brackets and quotes."""
    pieces, start, depth, quote = [], 0, 0, ""
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character in "([{)]}":
            depth += 1 if character in "([{" else -1
        elif character == separator and depth == 0:
            pieces.append(text[start:position].strip())
            start = position + 1
    return [*pieces, text[start:].strip()]


def _parse(term: str) -> list[RandomTerm]:
    left, *between, right = _split(term[1:-1], "|")
    if between not in ([], [""]):
        raise InputError(f"Cannot read '{term}' in the formula. {_FORMS}")

    def name(text: str) -> str:
        if not (match := _NAME.fullmatch(text)):
            raise InputError(f"'{text}' in the term {term} is not a column's name. {_FORMS}")
        return match[1] or match[2]

    parts = _split(re.sub(r"(^|\s*\+?\s*)-\s*1\b", r"+0", left).lstrip("+"), "+")
    slopes: list[str | None] = [] if "0" in parts else [None]
    slopes += [name(part) for part in parts if part not in ("0", "1")]
    if not slopes:
        raise InputError(f"The term {term} has neither an intercept nor a slope. {_FORMS}")
    groups: tuple[str, ...] = ()
    terms = []
    for stage in _split(right, "/"):
        groups = tuple(dict.fromkeys([*groups, *map(name, _split(stage, ":"))]))
        terms += [RandomTerm(groups, slope) for slope in slopes]
    if len(slopes) > 1 and not between:
        raise InputError(
            f"The term {term} asks for correlated effects, but this model's are independent. "
            f"Write {' + '.join(map(str, terms))}."
        )
    return terms


def _parse_call(term: str, columns: Iterable[object] | None) -> RandomTerm:
    """A term such as ``ar1(year, by=county, name="local")``."""
    kind, inside = (part.strip() for part in term[:-1].split("(", 1))
    usage = f'Write {SYNTAX[kind].usage}, and add name="..." to name its parameters.'
    allowed = (*SYNTAX[kind].options, "name")
    first, *others = _split(inside, ",")
    options: dict[str, str] = {}
    for argument in others:
        key, *value = _split(argument, "=")
        if key not in allowed or key in options or len(value) != 1:
            raise InputError(f"Cannot read '{argument}' in the term {term}. {usage}")
        options[key] = value[0]

    def column(text: str) -> str:
        quoted = re.fullmatch(r"""([`'"])(.+)\1""", text)
        if not quoted and not re.fullmatch(r"[\w.][\w. ]*", text):
            raise InputError(f"'{text}' in the term {term} is not a column's name. {usage}")
        return quoted[2] if quoted else text

    name = options["name"].strip("'\"") if "name" in options else None
    if name is not None and not name.isidentifier():
        raise InputError(f"The name in {term} must be one word, of letters, digits and '_'.")
    if SYNTAX[kind].role == "covariates":
        names = [column(text) for text in _split(first, "+")]
        names = names if columns is None else spelled_out(names, columns)
        return RandomTerm((), None, kind, name, covariates=tuple(names))
    by = _split(options["by"], ":") if "by" in options else []
    over = _split(first, ":") if SYNTAX[kind].role in ("group", "place") else [first]
    groups = tuple(map(column, [*over, *by]))
    if len(set(groups)) < len(groups):
        raise InputError(f"The term {term} names a column twice. {usage}")
    if SYNTAX[kind].role != "covariate":
        return RandomTerm(groups, None, kind, name, groups[len(over) :])
    if not options.get("k", "0").isdecimal():
        raise InputError(f"In {term}, k counts the knots, and must be a whole number.")
    knots = int(options["k"]) if "k" in options else None
    return RandomTerm((), None, kind, name, covariates=groups, knots=knots)
