"""A folder for each family of models. ``docs/architecture.md`` says what goes into one."""

from importlib import import_module
from typing import Any

LIKELIHOODS = {
    "beta_binomial": "proportions.likelihood.BetaBinomialLikelihood",
    "count_regression": "counts.likelihood.CountLikelihood",
    "dirichlet_multinomial": "proportions.likelihood.DirichletMultinomialLikelihood",
    "domain_counts": "old_kinds.DomainCounts",
    "fay_herriot": "fay_herriot.likelihood.FayHerriotLikelihood",
    "fay_herriot_given_figures": "fay_herriot.given_figures.FayHerriotGivenFigures",
    "fay_herriot_terms": "fay_herriot.with_terms.likelihood.TermsLikelihood",
    "fay_herriot_transformed_given_figures": "fay_herriot.given_figures.TransformedGivenFigures",
    "measurement_error": "measurement_error.likelihood.MeasurementErrorLikelihood",
    "measurement_error_given_figures": (
        "measurement_error.given_figures.MeasurementErrorGivenFigures"
    ),
    "mixed_model": "old_kinds.MixedLevels",
    "mixed_model_given_figures": "old_kinds.MixedLevelsGivenFigures",
    "mixed_model_terms": "mixed_model.likelihood.MixedLikelihood",
    "mixed_model_terms_given_figures": "mixed_model.likelihood.MixedGivenFigures",
    "mixed_model_weighted": "mixed_model.weighted_likelihood.WeightedLikelihood",
    "multinomial": "multinomial.likelihood.MultinomialLikelihood",
    "nested_error": "nested_error.likelihood.NestedErrorLikelihood",
    "nested_error_given_figures": "nested_error.given_figures.NestedErrorGivenFigures",
    "nested_error_weighted": "nested_error.likelihood.WeightedLikelihood",
    "poverty_map": "poverty_map.likelihood.PovertyLikelihood",
    "poverty_map_terms": "poverty_map.terms_likelihood.PovertyTermsLikelihood",
    "poverty_map_two_parts": "poverty_map.ties_likelihood.TwoPartLikelihood",
    "proportions_given_figures": "proportions.given_figures.CountsGivenFigures",
    "robust_fay_herriot": "robust_fay_herriot.likelihood.RobustLikelihood",
    "robust_fay_herriot_given_figures": "robust_fay_herriot.given_figures.RobustGivenFigures",
    "robust_fay_herriot_terms": "robust_fay_herriot.with_terms.likelihood.RobustTermsLikelihood",
    "unit_count_regression": "counts.likelihood.UnitCountLikelihood",
    "unit_counts": "old_kinds.UnitCounts",
    "unit_multinomial": "multinomial.likelihood.UnitMultinomialLikelihood",
}
"""The class behind each ``kind`` in a saved fit. A class may move; a kind stays for good."""

FREE_VARIABLES = {
    "fay_herriot": "fay_herriot.free_variables.LatentMean",
    "fay_herriot_terms": "fay_herriot.with_terms.free_variables.RawEffects",
    "measurement_error": "measurement_error.free_variables.MeasurementErrorVariables",
    "mixed_model": "old_kinds.CentredVariables",
    "mixed_model_terms": "old_kinds.UnsampledError",
    "mixed_model_variables": "mixed_model.free_variables.MixedVariables",
    "nested_error": "nested_error.free_variables.NestedErrorVariables",
    "proportions": "proportions.free_variables.LogOdds",
    "robust_fay_herriot": "robust_fay_herriot.free_variables.RobustLatentMean",
    "spike_slab": "robust_fay_herriot.free_variables.SpikeSlabScores",
    "spike_slab_terms": "robust_fay_herriot.free_variables.SpikeSlabTermScores",
}
"""The same for what works out a model's free variables."""


def saved_class(role: str, kind: str) -> type[Any] | None:
    """The "likelihood" or "free_variables" of a saved ``kind``; None if this release lacks it."""
    table = LIKELIHOODS if role == "likelihood" else FREE_VARIABLES
    if kind not in table:
        return None
    module, _, name = table[kind].rpartition(".")
    return getattr(import_module(f"{__name__}.{module}"), name)
