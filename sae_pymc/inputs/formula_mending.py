"""Expressions that formulaic or NumPy would get wrong, rewritten so that they do not."""

import ast
from collections import Counter
from typing import Any

import formulaic
from formulaic.parser.types import Factor, Term

_STATEFUL = ("center", "scale", "poly", "bs", "cr")
_LOGICAL = ast.BitAnd | ast.BitOr | ast.Invert


def mended(terms: Any) -> tuple[Any, dict[str, str], dict[str, str]]:
    """The terms; each rewritten factor's text as it was; and the function behind each new name."""
    original: dict[str, str] = {}
    functions: dict[str, str] = {}

    def of_factor(factor: Factor) -> Factor:
        tree, mender = ast.parse(factor.expr, mode="eval"), _Mender(functions)
        before = ast.unparse(tree)
        if (text := ast.unparse(mender.visit(tree))) == before:
            return factor
        original[text] = factor.expr
        return Factor(text, eval_method="python")

    new = [Term([of_factor(factor) for factor in term.factors]) for term in terms]
    return formulaic.Formula(new, _ordering="none") if original else terms, original, functions


class _Mender(ast.NodeTransformer):
    def __init__(self, functions: dict[str, str]) -> None:
        self.functions, self.seen = functions, Counter[str]()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Formulaic keeps one state for each spelling in a factor, and gives it to one call.

        A second ``center(x)`` would be centred afresh on each table, so it gets another name.
        """
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and (name := node.func.id) in _STATEFUL:
            self.seen[text := ast.unparse(node)] += 1
            if self.seen[text] > 1:
                node.func.id = f"{name}_{self.seen[text]}"
                self.functions[node.func.id] = name
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """NumPy adds two truths as "or", where R adds 0 and 1."""
        self.generic_visit(node)
        if not isinstance(node.op, _LOGICAL | ast.Mult):
            node.left, node.right = _as_number(node.left), _as_number(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _as_number(node.operand)
        return node


def _is_truth(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _is_truth(node.left) and _is_truth(node.right)
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("I", "abs") and node.args:
        return _is_truth(node.args[0])
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), _LOGICAL)


def _as_number(node: ast.expr) -> ast.expr:
    return ast.BinOp(node, ast.Mult(), ast.Constant(1.0)) if _is_truth(node) else node
