"""The terms that every route of `estimate` has, and which covariates go under the horseshoe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_pymc._types import Array
from sae_pymc.choosing.situation import Situation
from sae_pymc.inputs.random_terms import spelled

_AREAS_PER_COVARIATE, _UNITS_PER_COVARIATE, _MOST_OF_AREAS = 10, 20, 5
_MOST_INFLATION = 1e4  # of a coefficient's variance, by the other covariates
_CASES_FOR_SIZE = 150
_MOST_OF_TINY_AREA = 10  # its variance under by_size, over the average area's


def quoted(names: Sequence[str]) -> list[str]:
    return [spelled([name]) for name in names]


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def _are_collinear(values: Array) -> bool:
    if not values.std(0).all() or len(values) <= values.shape[1] + 1:
        return True
    scores = (values - values.mean(0)) / values.std(0)
    return bool(np.linalg.eigvalsh(scores.T @ scores / len(scores))[0] < 1 / _MOST_INFLATION)


@dataclass(frozen=True, eq=False)
class ChosenTerms:
    seen: Situation

    @cached_property
    def _sampled_means(self) -> dict[str, Array]:
        seen = self.seen
        means = {x: seen.area_mean(x)[seen.sampled] for x in seen.of_areas if seen.is_numeric(x)}
        return {name: values for name, values in means.items() if _varies(values)}

    @property
    def numeric(self) -> list[str]:
        """The covariates whose means differ between the sampled areas."""
        return list(self._sampled_means)

    @cached_property
    def labels(self) -> list[str]:
        """The covariates that put each area in a category."""
        return [name for name in self.seen.of_areas if not self.seen.is_numeric(name)]

    @cached_property
    def _has_size(self) -> bool:
        return _varies(self.seen.area_sizes[self.seen.sampled])

    @cached_property
    def log_size(self) -> str | None:
        """A column for it, if the cases are so few that it goes under the horseshoe too."""
        seen = self.seen
        is_scarce = self._has_size and seen.is_rare and seen.cases < _CASES_FOR_SIZE
        return seen.unused("log_size") if is_scarce else None

    @property
    def _size_effect_is_all_prior(self) -> bool:
        """With few cases, a few tiny areas would get a variance that lifts their estimates."""
        inverse = 1 / self.seen.area_sizes
        return self.log_size is not None and inverse.max() > _MOST_OF_TINY_AREA * inverse.mean()

    @property
    def means(self) -> list[str]:
        """The numeric columns of the table of areas that the regression takes."""
        return [*self.numeric, *filter(None, [self.log_size])]

    @cached_property
    def shrinks_means(self) -> bool:
        """Whether the areas or the cases are too few for a free coefficient of each."""
        seen, most = self.seen, min(_MOST_OF_AREAS, len(self.seen.sampled) / _AREAS_PER_COVARIATE)
        if not self.means:
            return False
        if seen.is_rare or len(self.means) > most:
            return True
        sizes = [np.log(seen.area_sizes[seen.sampled])] if self._has_size else []
        return _are_collinear(np.column_stack([*self._sampled_means.values(), *sizes]))

    def shrunk_of_units(self, names: list[str]) -> list[str]:
        """The numeric ones among some covariates of the units, if they are many. Else none."""
        seen = self.seen
        names = [name for name in names if seen.data[name].dtype.kind in "biuf"]
        values = seen.data[names].to_numpy(float, na_value=np.nan)
        if not names or not np.isfinite(values).all():  # a factory says what is missing
            return []
        units = seen.cases if seen.kind == "trait" else len(seen.data)
        return names if len(names) > units / _UNITS_PER_COVARIATE or _are_collinear(values) else []

    def formula(self, response: str, free: list[str], shrunk: list[str]) -> str:
        """``free`` are terms as they are written, and ``shrunk`` are columns."""
        seen, area, terms = self.seen, spelled(self.seen.area), list(free)
        if shrunk:
            terms.append(f"horseshoe({' + '.join(quoted(shrunk))})")
        if self._has_size and not self.log_size:
            terms.append("log(size())")
        terms += [f"(1 | {name})" for name in quoted(seen.regions)]
        if self._has_size and not self._size_effect_is_all_prior:
            terms.append(f"by_size({area})")
        if seen.has_neighbours:
            terms.append(f"bym2({spelled(seen.area[:1])})")
        if not seen.has_neighbours or len(seen.area) > 1:
            terms.append(f"(1 | {area})")
        return f"{spelled([response])} ~ {' + '.join(terms)}"
