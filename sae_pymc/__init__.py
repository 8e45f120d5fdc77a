"""Bayesian small area estimation on PyMC.

The names in ``__all__`` are the public interface. They load on first use, so that the command
line can answer ``--help`` without importing PyMC.
"""

import warnings
from typing import TYPE_CHECKING

from sae_pymc._lazy import lazy_exports
from sae_pymc._runtime.caches import shelter_caches as _shelter_caches
from sae_pymc._version import __version__ as __version__

_shelter_caches()

# Under PyMC 5, importing ArviZ advertises a release that PyMC 5 cannot use.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)

if TYPE_CHECKING:
    from sae_pymc import datasets, steps, studies
    from sae_pymc.choosing.estimating import estimate
    from sae_pymc.choosing.validating import validate
    from sae_pymc.errors import FitWarning, InputError
    from sae_pymc.files.table import read_table
    from sae_pymc.fitting import fit
    from sae_pymc.hierarchy.benchmark import Benchmark
    from sae_pymc.hierarchy.priors import GammaPrior
    from sae_pymc.inputs.neighbours import neighbours
    from sae_pymc.inputs.time import periods
    from sae_pymc.loading import load
    from sae_pymc.models.counts.factory import binomial, poisson
    from sae_pymc.models.fay_herriot.factory import fay_herriot
    from sae_pymc.models.measurement_error.factory import measurement_error
    from sae_pymc.models.mixed_model.factory import mixed_model
    from sae_pymc.models.multinomial.factory import multinomial
    from sae_pymc.models.nested_error.factory import nested_error
    from sae_pymc.models.poverty_map.factory import poverty_map
    from sae_pymc.models.proportions.beta_binomial import beta_binomial
    from sae_pymc.models.proportions.dirichlet_multinomial import dirichlet_multinomial
    from sae_pymc.models.robust_fay_herriot.factory import robust_fay_herriot
    from sae_pymc.models.robust_fay_herriot.priors import MixturePrior
    from sae_pymc.parallel import fit_many
    from sae_pymc.results.compare import compare
    from sae_pymc.results.fit import Fit
    from sae_pymc.results.revisions import revisions
    from sae_pymc.survey.direct import direct
    from sae_pymc.survey.sampling_correlation import sampling_correlation
    from sae_pymc.survey.smoothing import smooth_variances

__all__ = [
    "Benchmark",
    "Fit",
    "FitWarning",
    "GammaPrior",
    "InputError",
    "MixturePrior",
    "beta_binomial",
    "binomial",
    "compare",
    "datasets",
    "direct",
    "dirichlet_multinomial",
    "estimate",
    "fay_herriot",
    "fit",
    "fit_many",
    "load",
    "measurement_error",
    "mixed_model",
    "multinomial",
    "neighbours",
    "nested_error",
    "periods",
    "poisson",
    "poverty_map",
    "read_table",
    "revisions",
    "robust_fay_herriot",
    "sampling_correlation",
    "smooth_variances",
    "steps",
    "studies",
    "validate",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Benchmark": "hierarchy.benchmark",
        "Fit": "results.fit",
        "FitWarning": "errors",
        "GammaPrior": "hierarchy.priors",
        "InputError": "errors",
        "MixturePrior": "models.robust_fay_herriot.priors",
        "beta_binomial": "models.proportions.beta_binomial",
        "binomial": "models.counts.factory",
        "compare": "results.compare",
        "datasets": None,
        "direct": "survey.direct",
        "dirichlet_multinomial": "models.proportions.dirichlet_multinomial",
        "estimate": "choosing.estimating",
        "fay_herriot": "models.fay_herriot.factory",
        "fit": "fitting",
        "fit_many": "parallel",
        "load": "loading",
        "measurement_error": "models.measurement_error.factory",
        "mixed_model": "models.mixed_model.factory",
        "multinomial": "models.multinomial.factory",
        "neighbours": "inputs.neighbours",
        "nested_error": "models.nested_error.factory",
        "periods": "inputs.time",
        "poisson": "models.counts.factory",
        "poverty_map": "models.poverty_map.factory",
        "read_table": "files.table",
        "revisions": "results.revisions",
        "robust_fay_herriot": "models.robust_fay_herriot.factory",
        "sampling_correlation": "survey.sampling_correlation",
        "smooth_variances": "survey.smoothing",
        "steps": None,
        "studies": None,
        "validate": "choosing.validating",
    },
)
