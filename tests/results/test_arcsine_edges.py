"""An arcsine fit to shares of exactly 0 or 1 is checked and scored on its own scale."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_pymc as sae
from sae_pymc.results.fit import from_record

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
CHAIN = {area: [area + 1] for area in range(59)}


def fitted(formula="p ~ x", factory=sae.fay_herriot, transform="arcsine", **options):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.05, 0.5, 60)
    share = rng.binomial(20, x) / 20
    share[[3, 4, 5]] = 0, 0, 1
    table = pd.DataFrame({"area": range(60), "x": x, "p": share, "n": 20})
    table["se"] = np.sqrt(np.clip(share * (1 - share), 0.04, 1) / 20)
    model = factory(formula, table, area="area", se="se", n="n", transform=transform, **options)
    return sae.fit(model, draws=100, seed=1)


def test_the_score_is_the_normal_density_of_the_arcsines():
    record = (fit := fitted())._record
    draws, rows = record.samples, record.likelihood
    sd = np.sqrt(draws["area_variance"][:, None] + rows.sampling_variance)
    expected = stats.norm.logpdf(
        np.arcsin(np.sqrt(rows.observed)), draws["coefficients"] @ rows.design.T, sd
    )
    np.testing.assert_allclose(fit.log_likelihood().to_numpy().reshape(-1, 60), expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"factory": sae.robust_fay_herriot},
        {"formula": "p ~ x + bym2(area)", "neighbours": CHAIN},
    ],
)
def test_it_has_residuals_a_spatial_check_and_a_score(options):
    found = (fit := fitted(**options)).diagnostics()
    assert found.residuals.idxmax() == 5
    assert np.isfinite(found.residuals).all()
    assert "not run" not in set(found.checks["status"])
    assert ("spatial pattern" in found.checks.index) == ("neighbours" in options)
    assert np.isfinite(fit.loo().elpd)


def test_it_compares_with_its_like_and_with_no_other_scale():
    assert sae.compare({"none": fitted("p ~ 1"), "x": fitted()}).index[0] == "x"
    with pytest.raises(sae.InputError, match=r"'x' is scored on the arcsine scale.*sae\.validate"):
        sae.compare({"plain": fitted(transform=None), "x": fitted()})


def test_a_file_that_was_saved_without_a_score_gets_one(tmp_path):
    reason = "A direct estimate of exactly 0 or 1 has no finite density on the data's scale."
    from_record(replace((fit := fitted())._record, no_comparison=reason)).save(tmp_path / "fit.nc")
    assert sae.load(tmp_path / "fit.nc").loo().elpd == pytest.approx(fit.loo().elpd)
