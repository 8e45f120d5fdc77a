"""The text of a formula, parsed and checked.

A formula may use columns, numbers and the functions in `FUNCTIONS`. It cannot run other Python,
so it is safe to take from a command line or a configuration file.
"""

import ast
import keyword
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import formulaic
import numpy as np
from formulaic.parser.algos.tokenize import tokenize

from sae_pymc.errors import InputError
from sae_pymc.inputs.formula_limits import refuse_many_terms
from sae_pymc.inputs.formulas_from_r import FROM_R, WORDS_OF_R, for_offset, for_response
from sae_pymc.inputs.frames import require_columns
from sae_pymc.inputs.random_terms import has_random_term

MATHEMATICS = {
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
}
_LINEAR = ("I", "center", "scale")
FUNCTIONS = (*MATHEMATICS, "logit", *_LINEAR, "poly", "bs", "cr", "C", "Treatment", "Sum")
_OF_AREAS = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`|(?<![\w.])(mean|size)\s*\((`[^`]*`|[^()]*)(\)?)"""
)
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_LEAVES = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


@dataclass(frozen=True)
class Formula:
    """A checked formula.

    ``aliases`` maps the names inside ``terms`` to the user's columns. ``of_areas`` maps others to
    the column of a ``mean(x)``, or to None for ``size()``.
    """

    text: str
    response: str
    aliases: dict[str, str]
    terms: Any
    of_areas: dict[str, str | None] = field(default_factory=dict)

    @property
    def averaged(self) -> list[str]:
        """The columns whose population means it takes."""
        return [name for name in self.of_areas.values() if name is not None]

    @property
    def covariates(self) -> list[str]:
        return list(self.aliases.values())

    def readable(self, text: str) -> str:
        calls = {k: "size()" if x is None else f"mean({x})" for k, x in self.of_areas.items()}
        return re.sub(r"_(column|area)\d+_", lambda found: (self.aliases | calls)[found[0]], text)

    def trees(self, term: Any) -> list[ast.expr]:
        return [ast.parse(factor.expr, mode="eval").body for factor in term.factors]

    def factors(self) -> set[str]:
        """The columns that the formula wraps in ``C()``."""
        return {
            self.aliases[node.args[0].id]
            for term in self.terms
            for node in self.trees(term)
            if _function(node) == "C" and isinstance(node, ast.Call)
            if node.args and isinstance(node.args[0], ast.Name)
        }

    def factors_of(self, term: Any, factors: Collection[str]) -> list[str]:
        """Those of the columns ``factors`` that a term crosses as they stand."""
        nodes = [
            x.args[0] if isinstance(x, ast.Call) and _function(x) == "C" and x.args else x
            for x in self.trees(term)
        ]
        names = [self.aliases.get(node.id) for node in nodes if isinstance(node, ast.Name)]
        return [name for name in names if name is not None and name in factors]

    def nonlinear_terms(self, columns: Collection[str]) -> list[str]:
        """The terms that are not linear in ``columns`` taken together."""
        names = {alias for alias, name in self.aliases.items() if name in columns}
        return [
            self.readable(str(term))
            for term in self.terms
            if sum(_degree(tree, names) for tree in self.trees(term)) > 1
        ]


def parse_formula(text: str, columns: Iterable[object], what: str = "data") -> Formula:
    """Check ``response ~ terms`` against the columns. Odd names may go without backticks."""
    columns = [name for name in columns if isinstance(name, str)]
    if not isinstance(text, str) or text.count("~") != 1:
        raise InputError(f"A formula looks like 'y ~ x1 + x2', not {text!r:.80}.")
    left, right = text.split("~")
    response = left.strip().strip("`")
    if response not in columns and re.search(r"[(+*/]", response):
        raise InputError(
            f"The left of the formula must be a column, not '{response}'. {for_response(response)}"
        )
    require_columns(columns, [response], what)
    aliased, of_areas = _alias_area_values(right)
    aliased, aliases = _alias(aliased, columns, what)
    aliased = re.sub(r"\bas\.(?=\w+\()", "as_", aliased)  # R's as.factor is no Python syntax
    refuse_many_terms(aliased)
    try:
        tokens = [token.token for token in tokenize(aliased)]
        for base, operator in pairwise(tokens):
            if operator in ("**", "^") and base in aliases:
                raise InputError(f"Write a power as I({aliases[base]} ** 2) in a formula.")
        if "." in tokens:
            raise InputError(
                "A dot would make covariates of the areas and standard errors too. List the "
                f"covariates, as in '{response} ~ x1 + x2'."
            )
        if has_random_term(right):
            raise InputError(
                "This model takes no random terms such as (1 | group), bym2(area) or s(x). Those "
                "need a model such as sae.fay_herriot, sae.mixed_model, sae.binomial, "
                "sae.poisson or sae.poverty_map."
            )
        formula = Formula(text, response, aliases, formulaic.Formula(aliased), of_areas)
        trees = [tree for term in formula.terms for tree in formula.trees(term)]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula '{text}' cannot be read: {reason}") from None
    for tree in trees:
        _check_syntax(tree, formula, columns, what)
    if response in [*formula.covariates, *formula.averaged]:
        raise InputError(f"'{response}' is on both sides of the formula.")
    if not len(formula.terms):
        raise InputError(f"The formula '{text}' has no terms. '{response} ~ 1' fits a mean alone.")
    return formula


def _alias_area_values(text: str) -> tuple[str, dict[str, str | None]]:
    """Replace each ``mean(x)`` and ``size()`` by an identifier."""
    aliases: dict[str | None, str] = {}

    def replace(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        inside = found[2].strip()
        if not found[3] or not re.fullmatch(r"`.+`|[\w. ]+" if found[1] == "mean" else "", inside):
            raise InputError(
                "Write mean(x) for the area's mean of a column x as it stands, and size(), with "
                "nothing in its brackets, for its population size. A function goes outside, as in "
                "log(size())."
            )
        return aliases.setdefault(inside.strip("`") or None, f"_area{len(aliases)}_")

    return _OF_AREAS.sub(replace, text), {alias: name for name, alias in aliases.items()}


def _alias(text: str, columns: list[str], what: str) -> tuple[str, dict[str, str]]:
    """Replace each column by a plain identifier, so that no name can be taken for code."""
    bare = [name for name in columns if re.fullmatch(r"[\w. ]+", name) and name in text]
    bare = sorted((n for n in bare if re.search(r"[^\d. ]", n)), key=len, reverse=True)
    names = "|".join(map(re.escape, bare)) or "(?!)"
    pattern = rf"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])({names})(?![\w.]|\s*\(|\s*=(?!=))"""
    aliases: dict[str, str] = {}

    def replace(found: re.Match[str]) -> str:
        name = found[1] if found[1] is not None else found[2]
        if name is None:
            return found[0]
        require_columns(columns, [name], what)
        return aliases.setdefault(name, f"_column{len(aliases)}_")

    return re.sub(pattern, replace, text), {alias: name for name, alias in aliases.items()}


def _function(node: ast.AST) -> str:
    """The name of the function that a node calls, less any ``np.``."""
    if not isinstance(node, ast.Call):
        return ""
    name = ast.unparse(node.func)
    return name[3:] if name.startswith("np.") and name[3:] in MATHEMATICS else name


def _check_syntax(node: ast.AST, formula: Formula, columns: list[str], what: str) -> None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and node.args and _function(node) == "offset":
        raise InputError(for_offset(formula.readable(ast.unparse(node.args[0]))))
    if isinstance(node, ast.Call) and node.args and _function(node) in FROM_R:
        ours = FROM_R[_function(node)].format(ast.unparse(node.args[0]))
        raise InputError(
            formula.readable(f"Write {ours} in the formula. R's functions are not known.")
        )
    if isinstance(node, ast.Name | ast.Attribute) and (word := ast.unparse(node)) in WORDS_OF_R:
        raise InputError(f"Write {WORDS_OF_R[word]} in the formula, for R's {word}.")
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        written = ast.unparse(node)
        raise InputError(formula.readable(f"Write a power as I({written.replace('^', '**')})."))
    if isinstance(node, ast.Call) and _function(node) in FUNCTIONS:
        children.remove(node.func)
    elif isinstance(node, ast.Name) and not keyword.iskeyword(node.id):
        if node.id not in (*formula.aliases, *formula.of_areas, "Treatment", "Sum"):
            require_columns(columns, [node.id], what)
    elif isinstance(node, ast.Attribute) and re.fullmatch(r"[\w.]+", ast.unparse(node)):
        require_columns(columns, [formula.readable(ast.unparse(node))], what)
    elif not isinstance(node, _SYNTAX + _LEAVES) or _is_runaway(node):
        raise InputError(
            f"A formula cannot use '{formula.readable(ast.unparse(node))}'. It may use columns, "
            f"numbers and the functions {', '.join(FUNCTIONS)}, mean and size. Add anything else "
            "as a column."
        )
    for child in children:
        _check_syntax(child, formula, columns, what)


def _is_runaway(node: ast.AST) -> bool:
    """Arithmetic on literals that could take for ever, such as 9**9**9 or [0] * 10**10."""
    if not isinstance(node, ast.BinOp):
        return False
    sides = (node.left, node.right)
    if any(isinstance(getattr(side, "value", None), str | bytes) for side in sides):
        return True
    literal = not any(isinstance(inner, ast.Name) for inner in ast.walk(node))
    return any(isinstance(side, ast.List | ast.Tuple) for side in sides) or (
        literal and isinstance(node.op, ast.Pow | ast.LShift)
    )


def _degree(node: ast.AST, names: set[str]) -> int:
    """0 if an expression is free of ``names``, 1 if it is linear in them, else 2 or more."""
    if isinstance(node, ast.Name):
        return int(node.id in names)
    degrees = [_degree(child, names) for child in ast.iter_child_nodes(node)]
    operator = node.op if isinstance(node, ast.BinOp | ast.UnaryOp) else None
    if isinstance(operator, ast.Mult):
        return sum(degrees)
    if (
        isinstance(operator, ast.Add | ast.Sub | ast.USub | ast.UAdd)
        or (isinstance(operator, ast.Div) and degrees[-1] == 0)
        or _function(node) in _LINEAR
    ):
        return max(degrees)
    return 2 * any(degrees)
