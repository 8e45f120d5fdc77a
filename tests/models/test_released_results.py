"""Released calls keep their priors, their names and their results.

``reference/released_results.json`` holds what commit 128c50d gave with 20,000 draws.
"""

import json

import numpy as np
import pymc as pm
import pytest

import sae_pymc as sae
from tests import REFERENCES
from tests.agreement import MOST_ERRORS, assert_mean, mean_and_error
from tests.models.counts.cases import DISEASE, PAIRS, POLL, disease_counts, poll
from tests.models.mixed_model.dense import BENCHMARKS, Dense, small_population
from tests.models.test_contract import CASES

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


def mixed(structure, benchmark="none", **arguments):
    dense = Dense(small_population(), structure, True, BENCHMARKS[benchmark])
    return lambda: dense.model(**arguments)


def case(name, **arguments):
    return lambda: CASES[name].model(**arguments)


CALLS = {
    "two-stage": mixed("two-stage"),
    "two-stage, sample": mixed("two-stage", "sample by region"),
    "two-stage, uncertain": mixed("two-stage", "uncertain regions"),
    "two-stage, gamma": mixed("two-stage", prior=sae.GammaPrior(0.5, 1)),
    "two-stage, known ratio": mixed("two-stage", variance_ratios={"area_variance": 0.7}),
    "slopes, regions": mixed("random coefficients", "regions"),
    "slopes, own priors": mixed(
        "random coefficients",
        prior={"area_variance": pm.Gamma.dist(2, 1), "coefficients": pm.Normal.dist([50, 1], 2)},
    ),
    "crossed, weighted": case("mixed_weighted"),
    "clusters, weighted": case("mixed_weighted", formula="y ~ x + (1 | area/cluster)"),
    "spatial": case("mixed_spatial"),
    "spatial, weighted": case("spatial_weighted"),
    "nested error, weighted": case("nested_weighted"),
    "local trends": case("fay_herriot_local_trends"),
    "disease map": lambda: sae.poisson(
        data=disease_counts(), **DISEASE | {"formula": "cases ~ x + bym2(area)"}, neighbours=PAIRS
    ),
    "poll": lambda: sae.binomial(**poll(), **POLL),
    "poll, weighted": case("binomial_weighted_cells"),
    "poll, weighted, uncertain": case(
        "binomial_weighted_cells", benchmark=sae.Benchmark(0.4, se=0.02)
    ),
    "poverty map": case("poverty_map"),
    "poverty map, weighted": case("poverty_map_weighted"),
}


def names_and_priors(fit):
    posterior = fit.idata.posterior
    levels = [dim for dim in posterior.dims if dim not in ("chain", "draw")]
    return {
        "method": fit.method,
        "priors": fit._record.description.priors,
        "parameters": fit.summary().index.tolist(),
        "variables": sorted(posterior.data_vars),
        "levels": {dim: list(map(repr, posterior[dim].to_numpy().tolist())) for dim in levels},
    }


def quantities(fit):
    """Draws whose means tell the posterior's place and spread, whatever its tails."""
    record = fit._record
    return {name: record.posterior[name] for name in ("area_mean", *record.description.parameters)}


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_gives_what_it_gave(name):
    released = json.loads((REFERENCES / "released_results.json").read_text("utf-8"))[name]
    fit = sae.fit(CALLS[name](), seed=2)
    assert names_and_priors(fit) == released["names"]
    table = fit.estimates()
    assert set(table) >= set(released["columns"])
    for column, values in released["exact"].items():
        np.testing.assert_allclose(table[column], values, rtol=1e-3, atol=1e-8, err_msg=column)
    for variable, draws in quantities(fit).items():
        for cut, share, error in released["shares below"][variable]:
            assert_mean(draws.to_numpy() < np.array(cut), np.array(share), MOST_ERRORS * error)


def summary_of(fit):
    """An entry of the reference file."""

    def share_below(draws, level):
        cut = np.quantile(draws, level, axis=(0, 1))
        cut = np.round(cut + 1e-6 * np.abs(cut) + 1e-9, 9)  # off the value of a known area
        share, error = mean_and_error(draws < cut)
        return [cut.tolist(), share.tolist(), round(float(np.max(error)), 5)]

    table = fit.estimates()
    exact = table.filter(["estimate", "sd", "v1", "v2"] if fit.method == "exact" else [])
    return {
        "names": names_and_priors(fit),
        "columns": list(table),
        "exact": exact.round(10).to_dict("list"),
        "shares below": {
            name: [share_below(draws.to_numpy(), level) for level in (0.2, 0.8)]
            for name, draws in quantities(fit).items()
        },
    }
