"""A quick, seeded calibration of every built-in design. ``make calibrate`` is the full one."""

import re

import numpy as np
import pytest

import sae_pymc as sae
from sae_pymc.studies.calibration import built_in
from sae_pymc.studies.calibration.fay_herriot import wrong_sampler

# Each repeats terms that another design has, on a chain that another design runs.
VARIANTS = re.compile(
    r"^(mixed_model|poisson|poverty_map).* s \+ bym2|^binomial.*of two columns|, t \+ rw1"
)


@pytest.mark.parametrize("name", built_in())
def test_a_design_passes_the_checks_of_its_model(name):
    model, truth = built_in()[name](np.random.default_rng(0))
    assert set(truth) & set(model.named_vars)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.exhaustive] * bool(VARIANTS.search(x)))
        for x in built_in()
    ],
)
def test_the_default_route_is_calibrated(name):
    table = sae.studies.calibrate(name, replicates=30, draws=100, executor="serial")
    assert table.attrs["failures"] == []
    assert table["passed"].all(), table


def test_a_wrong_sampler_is_caught():
    table = sae.studies.calibrate({"wrong": wrong_sampler}, replicates=100, executor="serial")
    assert not table.set_index("quantity").loc["area_variance", "passed"]
