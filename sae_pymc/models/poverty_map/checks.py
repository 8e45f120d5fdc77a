"""The checks of a poverty map: its covariates, its residuals, and its national figures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._types import Array, Samples
from sae_pymc.errors import listing, rounded
from sae_pymc.hierarchy.description import ExtraTable
from sae_pymc.inputs.coverage import covariate_warnings
from sae_pymc.inputs.weights import weighted_means
from sae_pymc.models.counts.checks import residuals as count_residuals
from sae_pymc.models.poverty_map.census_draws import of_ties
from sae_pymc.models.poverty_map.data import PovertyData
from sae_pymc.models.poverty_map.households import household_variance, subarea_ratio
from sae_pymc.models.poverty_map.indicators import AVERAGES, INEQUALITY, contribution
from sae_pymc.models.poverty_map.likelihood import PovertyLikelihood
from sae_pymc.numerics.area_residuals import AreaResiduals, few_draws, relative_gain
from sae_pymc.numerics.latent.families import FAMILIES
from sae_pymc.numerics.latent.residuals import posterior_means, residuals_by_area
from sae_pymc.numerics.likelihood import Likelihood
from sae_pymc.numerics.weighting.second_stage import first_stage
from sae_pymc.numerics.weighting.sums import weighted_area_sums

# A census is far larger than a survey and so has wider extremes, but not this many ranges wider.
_MOST_RANGES_BEYOND = 5.0
_SIGNIFICANCE = 0.01
# Skewness and excess kurtosis that are worth a look, and those that get a warning.
_NOTABLE_SHAPE = (0.5, 1.5)
_SERIOUS_SHAPE = (1.5, 8.0)
# A national figure is off if it is beyond chance, and also by this share of itself.
_LEAST_SCORE, _LEAST_SHARE = 3.3, 0.03
_SURVEYS, _MOST_INCOMES = 100, 2_000_000
_FEWEST_HOUSEHOLDS = 100
_OTHER_TRANSFORM = "Try another transform, such as 'normal_scores', or other covariates."


def covariates(data: PovertyData) -> tuple[ExtraTable, list[str]]:
    """The survey's columns of the design beside the census's, and a warning for each mismatch."""
    sample, census, own = data.whole, data.census, slice(len(data.covariates))
    design, means, ranges = (
        sample.design[:, own],
        census.design_mean[:, own],
        census.design_range[:, own],
    )
    sums = weighted_area_sums(design, sample.scores, sample.area, sample.areas, sample.power)
    mean = np.average(design, 0, sample.weights)
    variance = np.average((design - mean) ** 2, 0, sample.weights)
    found = covariate_warnings(
        data.covariates,
        sums.count * data.areas.is_covered,
        sums.mean[:, :-1],
        variance,
        means,
        holds_means=False,
    )
    for at, horseshoe in data.terms.horseshoes:
        rows = sample.further[at].matrix.toarray()
        before = [x for x in zip(data.terms.each[:at], sample.further, strict=False) if x[0].reader]
        first = len(data.covariates) + sum(effect.matrix.indptr[1] for _, effect in before)
        theirs = census.design_mean[:, first : first + rows.shape[1]]
        found += horseshoe.doubts(rows, sample.power, sample.area, theirs, data.areas)
    for term, values, (least, most) in zip(data.covariates, design.T, ranges.T, strict=True):
        low, high = values.min(), values.max()
        # Among enough households, two values are a code, and any other value a mistake.
        is_code = (
            len(values) >= _FEWEST_HOUSEHOLDS
            and min(np.mean(values == low), np.mean(values == high)) > 0.05
        )
        is_code = is_code and np.isin(values, (low, high)).all()
        room = (0 if is_code else _MOST_RANGES_BEYOND * (high - low)) + 1e-6 * max(
            abs(low), abs(high)
        )
        named = any(text.startswith(f"'{term}' ") for text in found)
        if (least < low - room or most > high + room) and not named:
            found.append(
                f"'{term}' runs from {least:,.6g} to {most:,.6g} in the census, but from "
                f"{low:,.6g} to {high:,.6g} in the survey. Check that both use the same coding, "
                "and that no value is a code for 'missing'."
            )
    columns = {
        "survey mean": mean,
        "census mean": np.average(means, 0, census.households * data.areas.is_covered),
        "survey least": design.min(0),
        "census least": ranges[0],
        "survey most": design.max(0),
        "census most": ranges[1],
    }
    frame = pd.DataFrame(columns, pd.Index(data.covariates, name="term")).drop(
        "Intercept", errors="ignore"
    )
    table = ExtraTable(
        "covariates",
        " ".join(found) or "The survey and the census agree on every covariate.",
        frame,
        "look" if found else "ok",
        "The model learns from the survey and predicts from the census, so a covariate must mean "
        "the same in both. The test compares each sampled area with itself.",
    )
    return table, found


@dataclass(frozen=True, eq=False)
class ModelChecks:
    """What the sample says of the model, from a few hundred ``draws`` of the parameters.

    ``likelihood`` leaves out any tied households.
    """

    data: PovertyData
    likelihood: PovertyLikelihood
    of_all_households: Likelihood
    draws: Samples

    def warnings(self) -> list[str]:
        return [
            *self._national_warnings(),
            *self._shape_warnings(),
            *self._inequality_warnings(),
        ]

    @cached_property
    def _centre(self) -> Samples:
        return {name: values.mean(0, keepdims=True) for name, values in self.draws.items()}

    @cached_property
    def _residuals(self) -> Array:
        return self.likelihood.standardized(self._centre, slice(None))[0]

    @cached_property
    def _by_area(self) -> tuple[Array, Array]:
        """Each sampled area's mean residual, and its variance."""
        centre, sampled = self._centre, np.unique(self.data.sample.area)
        _, residual, precision, summing = self.likelihood.cell_residuals(centre, sampled)
        information = precision @ summing
        variance = household_variance(centre, sampled) / information
        variance += centre[self.data.sample.effects[0].variance]
        return ((precision * residual) @ summing / information)[0], variance[0]

    @cached_property
    def _shapes(self) -> pd.DataFrame:
        sample, centre, (mean, variance) = self.data.sample, self._centre, self._by_area
        rows = {
            "household residuals": _shape(self._residuals, sample.weights),
            "area effects": _shape(mean / np.sqrt(variance), np.ones(len(mean))),
        }
        if sample.subarea:
            residual = self.likelihood.cell_residuals(centre, np.unique(sample.area))[1]
            own = subarea_ratio(centre, sample.subarea) + 1 / sample.cells.count
            of_areas = sample.by_cell.effects[0]
            gaps = residual - of_areas.times(centre[of_areas.variable])
            gaps /= np.sqrt(own * household_variance(centre, sample.cell_area))
            rows[f"{sample.subarea} effects"] = _shape(gaps[0], np.ones(gaps.size))
        return pd.DataFrame(rows.values(), pd.Index(rows, name="part"))

    def _not_normal(self, limits: tuple[float, float]) -> pd.DataFrame:
        shapes = self._shapes
        large = (shapes[["skewness", "excess kurtosis"]].abs() > np.array(limits)).any(axis=1)
        return shapes[large & (shapes["p-value"] < _SIGNIFICANCE)]

    def _shape_warnings(self) -> list[str]:
        return [f"{text} {_OTHER_TRANSFORM}" for text in self._in_words(_SERIOUS_SHAPE, "far from")]

    def _in_words(self, limits: tuple[float, float], how: str) -> list[str]:
        return [
            f"On {self.data.scale.words}, the {part} are {how} normal: their skewness is "
            f"{row['skewness']:.1f} and their excess kurtosis {row['excess kurtosis']:.1f}."
            for part, row in self._not_normal(limits).iterrows()
        ]

    def normality(self) -> ExtraTable:
        found = self._in_words(_NOTABLE_SHAPE, "not")
        return ExtraTable(
            "normality",
            " ".join(found)
            or f"On {self.data.scale.words}, residuals and effects are near normal.",
            self._shapes,
            "look" if found else "ok",
            "A normal variable has skewness and excess kurtosis 0. The p-value is Jarque and "
            "Bera's, and in a large survey is small even where the departure does no harm.",
        )

    def _inequality_warnings(self) -> list[str]:
        """Inequality rests on the shape of the errors, so smaller departures count."""
        names, reasons = self.data.indicators.named(INEQUALITY), []
        if not names:
            return []
        if "variance_cv" not in self.draws:
            reasons.append("without a transform, all areas share one variance")
        if self._shapes["p-value"].iloc[0] < _SIGNIFICANCE:
            reasons.append("the residuals are not quite normal")
        if _variance_p_value(self._residuals, self.data.sample.design) < _SIGNIFICANCE:
            reasons.append("the residuals' variance depends on the covariates")
        if not reasons:
            return []
        return [
            f"The intervals of {listing(names)} may be too short, since {' and '.join(reasons)}. "
            "Inequality depends on that more than the other indicators do."
        ]

    def _simulated_surveys(self) -> Array:
        """Incomes for the survey's own households, as (draws, households)."""
        count = int(np.clip(_MOST_INCOMES // len(self.data.values), 10, _SURVEYS))
        step = len(self.draws["coefficients"]) // count
        draws = {name: values[::step] for name, values in self.draws.items()}
        return self.of_all_households.replicate(draws, np.random.default_rng(0))

    @cached_property
    def _national(self) -> pd.DataFrame:
        """The survey's figures, and the same from incomes simulated for its own households."""
        data, everyone = self.data, np.zeros(len(self.data.values), np.intp)
        surveys = self._simulated_surveys()
        simulated = np.array([data.indicators.of(y, data.people, data.line) for y in surveys])
        se = [
            weighted_means(
                contribution(each.kind, data.values, data.line),
                data.people,
                everyone,
                1,
                cluster=None if data.clusters is None else data.clusters.code,
            )[1][0]
            if each.kind in AVERAGES
            else np.nan
            for each in data.indicators.each
        ]
        columns = {
            "survey": data.indicators.of(data.values, data.people, data.line),
            "survey se": se,
            "simulated survey": simulated.mean(0),
            "simulated survey sd": simulated.std(0),
        }
        return pd.DataFrame(columns, pd.Index(data.indicators.names, name="indicator"))

    def _national_warnings(self) -> list[str]:
        table = self._national
        gap = (table["simulated survey"] - table["survey"]).abs()
        noise = table[["survey se", "simulated survey sd"]].max(axis=1)
        if self.data.scale.name != "normal_scores" and self._not_normal((0, 0)).size:
            # A formula that misses the tail misses the mean in every sample, whatever its noise.
            noise = noise.mask(table.index == "mean", 0)
        off = table[(gap > _LEAST_SCORE * noise) & (gap > _LEAST_SHARE * table["survey"].abs())]
        figures = "; ".join(
            f"'{name}' {rounded(row['simulated survey'])} against {rounded(row['survey'])}"
            for name, row in off.iterrows()
        )
        text = (
            "The model does not reproduce the survey's national figures for the survey's own "
            f"households: {figures}. Its areas are likely to be off too. {_OTHER_TRANSFORM}"
        )
        return [text] if figures else []

    def national(self, area_mean: Array) -> ExtraTable:
        """The national figures, with the census's from draws of the indicators."""
        people, found = (
            self.data.census.people * self.data.areas.is_covered,
            self._national_warnings(),
        )
        whole = np.einsum("dak,a->dk", area_mean, people / people.sum())
        whole[:, self.data.indicators.codes >= len(AVERAGES)] = np.nan
        frame = self._national.assign(**{"census": whole.mean(0), "census sd": whole.std(0)})
        return ExtraTable(
            "national figures",
            " ".join(found) or "The model reproduces the survey's national figures.",
            frame,
            "look" if found else "ok",
            "'Simulated survey' has the model's incomes for the survey's own households, and is "
            "near 'survey' if the model fits. 'Census' is the model's figure for the country; it "
            "differs further where the survey's households are not like the census's.",
        )


def regression_estimates(data: PovertyData) -> Array:
    """The direct averages, corrected by a straight line for the sample's covariates."""
    whole, own, direct = data.whole, slice(len(data.covariates)), data.areas.direct.copy()
    design, root = whole.design[:, own], np.sqrt(whole.weights)
    sums = weighted_area_sums(design, whole.scores, whole.area, whole.areas, whole.power)
    length = np.linalg.norm(design, axis=0)
    gaps = (data.census.design_mean[:, own] - sums.mean[:, :-1]) / length
    averages = [(k, x.kind) for k, x in enumerate(data.indicators.each) if x.kind in AVERAGES]
    for column, kind in averages:
        values = contribution(kind, data.values, data.line)
        direct[:, column] += (
            gaps @ np.linalg.lstsq(design * root[:, None] / length, values * root)[0]
        )
    return direct


def area_residuals(data: PovertyData, posterior: Samples) -> list[AreaResiduals]:
    """Those of the amounts, and of any ties. Their gain is in the mean, whatever the indicators."""
    sample, name, back = data.sample, data.formula.response, data.scale.back
    means = posterior_means(first_stage(few_draws(posterior)))
    error = sample.scores - sample.predictor.at(means)[0]
    precision = sample.power / household_variance(means, sample.area)[0]
    found = residuals_by_area(sample.predictor, means, error, precision, sample.area, sample.areas)
    step = 0.1 * sample.scores.std()
    low, high = (
        np.average(back.backward(sample.scores + x), weights=sample.weights) for x in (-step, step)
    )
    level = np.full(sample.areas, (low + high) / 2)
    gain = relative_gain((high - low) / (2 * step), level, data.values)
    every = [AreaResiduals(*found, gain, f"'{name}'")]
    if (ties := data.ties) is not None:
        found = count_residuals(
            FAMILIES["binomial"], ties.regression, of_ties(posterior), len(level)
        )
        share = np.average(ties.tied, weights=data.whole.weights)
        slope = share * (1 - share) * (ties.value - level[0])
        gain = relative_gain(slope, level + share * (ties.value - level), data.values)
        if np.isnan(gain).any():  # the sign of the trend would be lost
            name = f"{name} = {rounded(ties.value)}"
        every.append(AreaResiduals(*found, gain, f"'{name}'"))
    return every


def _shape(values: Array, weights: Array) -> dict[str, float]:
    centred = values - np.average(values, weights=weights)
    second, third, fourth = (np.average(centred**k, weights=weights) for k in (2, 3, 4))
    second = max(second, 1e-100)
    skewness, kurtosis = third / second**1.5, fourth / second**2 - 3
    statistic = weights.sum() ** 2 / (weights @ weights) * (skewness**2 / 6 + kurtosis**2 / 24)
    return {
        "count": len(values),
        "skewness": skewness,
        "excess kurtosis": kurtosis,
        "p-value": special.chdtrc(2, statistic),
    }


def _variance_p_value(residuals: Array, design: Array) -> float:
    """Koenker's test of whether the squared residuals depend on the covariates."""
    centred, squares = design - design.mean(0), residuals**2 - np.mean(residuals**2)
    centred /= np.abs(design).max(0)
    slopes, _, rank, _ = np.linalg.lstsq(centred, squares, rcond=1e-10)
    explained = np.sum((centred @ slopes) ** 2) / np.mean(squares**2)
    return float(special.chdtrc(rank, explained)) if rank else 1.0
