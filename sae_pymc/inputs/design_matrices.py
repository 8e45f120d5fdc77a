"""A checked formula's design matrix on a table, through formulaic."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, basis_spline, contrasts, stateful_transform
from scipy import special

from sae_pymc._types import Array
from sae_pymc.errors import InputError, listing
from sae_pymc.files.origin import origin_of
from sae_pymc.inputs.formula_limits import fewest_columns, refuse_wide_design
from sae_pymc.inputs.formula_mending import mended
from sae_pymc.inputs.formulas import MATHEMATICS, Formula
from sae_pymc.inputs.frames import RowNames, column, numbers, refuse, where
from sae_pymc.inputs.labels import factorize, match_labels, with_value_labels
from sae_pymc.inputs.random_terms import spelled
from sae_pymc.inputs.twins import check_levels
from sae_pymc.numerics.gaussian.whitening import triangular_factor
from sae_pymc.numerics.layout import side_by_side

AreaValues: TypeAlias = Callable[[pd.DataFrame, str], dict[str, Array]]
"""Gives a formula's ``of_areas`` for each row of a table, whose name is for messages."""


class Design:
    """A formula's design matrix on one table, able to make the same columns from another.

    Attributes
    ----------
    matrix, terms
        The matrix and the names of its columns.
    levels
        The levels of each covariate that is a factor.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        areas: RowNames = None,
        what: str = "data",
        area_values: AreaValues | None = None,
    ) -> None:
        if formula.of_areas and area_values is None:
            raise InputError("mean() and size() have no population here. Use columns.")
        self.formula, self._what, self._area_values = formula, what, area_values
        declared = formula.factors()
        self.levels = {
            name: with_value_labels(_levels(frame, name, what).rename(name), frame)
            for name in formula.covariates
            if name in declared or _is_factor(frame, name, what)
        }
        for levels in self.levels.values():
            check_levels(levels, what)
        self._refuse_too_many_columns(len(frame))
        table, terms = self._table(frame, areas, what), [str(term) for term in formula.terms]
        # formulaic copies each column twice, so plain numbers ask it only for the recipe.
        plain = not self.levels and set(terms) <= {"1", *table.columns}
        recipe, self._original, self._copies = mended(formula.terms)
        made = self._evaluate(recipe, table.iloc[:1] if plain else table, what)
        self._recipe = made.model_spec
        self.terms = [self._readable(name) for name in self._recipe.column_names]
        if plain:  # `numbers` has already refused what is not finite
            self.matrix = side_by_side([1.0 if t == "1" else table[t] for t in terms], len(table))
        else:
            self.matrix = self._finite(made, areas, what)

    def _readable(self, text: str) -> str:
        for rewritten, original in self._original.items():
            text = text.replace(rewritten, original)
        return self.formula.readable(text)

    def check_rank(
        self, rows: Array, names: list[str], among: str, frame: pd.DataFrame, sampled: Any = ...
    ) -> None:
        """`check_rank`, which names any level that the ``sampled`` rows of ``frame`` lack."""
        try:
            check_rank(rows, names, among)
        except InputError:
            factors = (self.formula.factors_of(term, self.levels) for term in self.formula.terms)
            for columns in sorted(filter(None, factors), key=len):
                self._refuse_empty_level(columns, frame, sampled, among)
            raise

    def _refuse_empty_level(
        self, columns: list[str], frame: pd.DataFrame, sampled: Any, among: str
    ) -> None:
        codes = [self.level_codes(frame, name, self._what)[sampled] for name in columns]
        seen = np.zeros([len(self.levels[name]) for name in columns], bool)
        seen[tuple(codes)] = True
        empty = [
            tuple(self.levels[name][at] for name, at in zip(columns, place, strict=True))
            for place in np.argwhere(~seen)
        ]
        if not empty:
            return
        kind, instead = "level", f"write the term as (1 | {spelled(columns)})"
        if len(columns) > 1:
            kind, instead = "combination", f"keep the main effects and {instead}"
        raise InputError(
            f"'{':'.join(columns)}' has no sampled {'area' if 'area' in among else 'unit'} at "
            f"{listing(empty, 4)}, so nothing gives that {kind} a coefficient. Merge a level with "
            f"another, or, in a model that takes random terms, {instead}."
        ) from None

    def _refuse_too_many_columns(self, rows: int) -> None:
        formula = self.formula
        levels = {alias: len(self.levels.get(name, [0])) for alias, name in formula.aliases.items()}
        columns = {
            formula.readable(str(term)): fewest_columns(formula.trees(term), levels)
            for term in formula.terms
        }
        refuse_wide_design(columns, rows, self._what)

    def apply(self, frame: pd.DataFrame, areas: RowNames, what: str) -> Array:
        """The same terms for another table, with the first table's levels and centring."""
        made = self._evaluate(self._recipe, self._table(frame, areas, what), what)
        return self._finite(made, areas, what)

    def level_codes(self, frame: pd.DataFrame, name: str, what: str) -> Array:
        codes, found = factorize(frame, name, what)
        about = f"Levels of '{name}' in the {what}"
        among = f"the {self._what}, so they have no coefficient"
        try:
            return match_labels(found, self.levels[name], about, among)[codes]
        except InputError as error:
            raise InputError(
                f"{error} Code both tables alike, merge such a level with another, or, in a model "
                f"that takes random terms, write (1 | {spelled([name])})."
            ) from None

    def _table(self, frame: pd.DataFrame, areas: RowNames, what: str) -> pd.DataFrame:
        values = {
            alias: pd.Categorical.from_codes(self.level_codes(frame, name, what), self.levels[name])
            if name in self.levels
            else numbers(frame, name, areas, what)
            for alias, name in self.formula.aliases.items()
        }
        if self._area_values is not None:
            values |= self._area_values(frame, what)
        return pd.DataFrame(values, index=pd.RangeIndex(len(frame)), copy=False)

    def _evaluate(self, recipe: Any, table: pd.DataFrame, what: str) -> Any:
        context = MATHEMATICS | {"logit": special.logit, "C": _categorical, "bs": _extended_spline}
        context |= {copy: (TRANSFORMS | context)[name] for copy, name in self._copies.items()}
        try:
            with np.errstate(all="ignore"):
                return recipe.get_model_matrix(
                    table, context=context, output="numpy", na_action="ignore"
                )
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            reason = self._readable(str(error))
            if re.search(r"bitwise_|'r?(and|or)_'|for [&|]", reason):
                reason = "& and | join comparisons in brackets, as in I((x > 0) & (urban == 1))."
            raise InputError(f"The formula cannot be evaluated on the {what}: {reason}") from None

    def _finite(self, made: Any, areas: RowNames, what: str) -> Array:
        matrix = np.asarray(made, dtype=float)
        if not (matrix.min(initial=0) > -1e100 and matrix.max(initial=0) < 1e100):
            for term, values in zip(self.terms, matrix.T, strict=True):
                refuse(~(np.abs(values) < 1e100), f"'{term}' is not finite for the {what}", areas)
        return matrix


@stateful_transform
def _extended_spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """Formulaic's ``bs``, whose end pieces go on beyond the sample's range, as R's do.

    The fitted curve is then the one that boundary knots around the whole population would give.
    """
    return basis_spline(x, *arguments, _state=_state, **({"extrapolation": "extend"} | options))


def _categorical(data: Any, *arguments: Any, levels: Any = None, **options: Any) -> Any:
    """Formulaic's ``C``, which only warns of a value outside the levels and gives it a row of 0."""
    made = contrasts.C(data, *arguments, levels=levels, **options)
    encode: Any = made.__formulaic_metadata__.encoder

    def checked(values: Any, *, encoder_state: dict[str, Any], **settings: Any) -> Any:
        known = encoder_state.get("categories") if levels is None else levels
        if known is not None and (new := set(pd.Series(data).unique()).difference(known)):
            raise ValueError(
                f"{listing(sorted(new, key=str))} is not among the levels {listing(known)}."
            )
        return encode(values, encoder_state=encoder_state, **settings)

    return FactorValues(made, encoder=checked)


def _is_factor(frame: pd.DataFrame, name: str, what: str) -> bool:
    """Whether a column holds labels. Numbers with a stray word among them are refused."""
    series = column(frame, name, what)
    if series.dtype.kind in "biufmMc":
        return False
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    codes, distinct = pd.factorize(series)
    values = pd.Series(distinct, dtype=object)
    if not values.map(lambda value: isinstance(value, str)).any():
        return False
    numeric = pd.to_numeric(values.astype(str).str.replace(r"[,%\s]", "", regex=True), "coerce")
    if numeric.notna().mean() <= 0.5:
        return True
    stray = np.isin(codes, np.flatnonzero(numeric.isna()))
    found = "is stored as text"
    if stray.any():
        found = (
            f"has {listing(series[stray].unique(), 3)} in {where(stray, origin_of(frame, name))}"
        )
    raise InputError(
        f"Column '{name}' of the {what} looks numeric but {found}. "
        f"Make it numeric, or write C({name}) if these are codes."
    )


def _levels(frame: pd.DataFrame, name: str, what: str) -> pd.Index:
    """The levels in use, in an order that does not depend on the rows."""
    found = factorize(frame, name, what)[1]
    if isinstance(frame[name].dtype, pd.CategoricalDtype):
        return pd.Index([level for level in frame[name].cat.categories if level in found])
    return found.sort_values() if found.dtype != object else pd.Index(sorted(found, key=str))


def check_rank(rows: Array, terms: list[str], among: str) -> None:
    """Refuse a design whose columns are dependent, naming the first that is and its partners."""
    length = np.linalg.norm(rows, axis=0)
    if (length == 0).any():
        empty = listing(np.array(terms)[length == 0])
        raise InputError(f"{empty} is zero for all {among}, so it has no coefficient.")
    triangle = triangular_factor(rows / length)
    for index, term in enumerate(terms):
        if index >= len(triangle) or abs(triangle[index, index]) < 1e-9:
            recipe = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            partners = np.array(terms[:index])[np.abs(recipe) > 1e-6]
            if term.startswith("cr(") and "Intercept" in partners:
                call = term[: term.rindex(")")]
                raise InputError(
                    f"The columns of {call}) add up to the intercept. Write "
                    f"{call}, constraints='center')."
                )
            raise InputError(
                f"The covariates are collinear among the {among}: '{term}' is a combination of "
                f"{listing(partners)}. Remove one of them."
            )
