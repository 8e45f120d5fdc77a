"""Clusters, finite populations and the areas' own values, on the command line."""

import pytest

import sae_pymc as sae
from tests.cli.small_fits import assert_same
from tests.models.test_clusters import panel
from tests.surveys import area_table, in_villages, population

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")  # the chains are short


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units = population(clusters=0.8, areas=20)
    sample = in_villages(units).rename(columns={"village": "psu"})
    sample.to_csv("survey.csv", index=False)
    units[["area", "x"]].assign(z=units["x"] ** 2).to_csv("census.csv", index=False)
    area_table(units).to_csv("areas.csv", index=False)
    return sae.read_table("survey.csv", text=["area", "psu"]), sae.read_table(
        "census.csv", text="area"
    )


@pytest.mark.parametrize("factory", ["nested_error", "mixed_model", "binomial", "poverty_map"])
def test_clusters_and_means(factory, fitted, tables):
    left = {"binomial": "yes ~", "mixed_model": "y ~ (1 | area) +"}.get(factory, "y ~")
    formula = f"{left} x + mean(z) + log(size())"
    line = f"fit {factory.replace('_', '-')} survey.csv --population census.csv --area area"
    fit = fitted(f"{line} --formula '{formula}' --clusters psu")
    made = getattr(sae, factory)(
        formula, tables[0], area="area", population=tables[1], clusters="psu"
    )
    assert_same(fit, made)
    assert "clusters='psu'" in " ".join(fitted(f"{line} --formula '{formula}'").warnings)


@pytest.mark.filterwarnings("default::sae_pymc.FitWarning")
def test_direct_notices_clusters_and_binomial_takes_finite(run, fitted):
    line = "direct survey.csv --y yes --area area --weights w --population areas.csv --out d.csv"
    assert "--clusters psu" in run(line).err
    assert "Warning" not in run(f"{line} --clusters psu").err
    formula = "effective_successes ~ mean(x) + by_size(area)"
    fit = fitted(
        f"fit binomial d.csv --formula '{formula}' --area area --trials effective_n --size N "
        "--finite"
    )
    table = sae.read_table("d.csv", text="area")
    made = sae.binomial(formula, table, area="area", trials="effective_n", size="N", finite=True)
    assert_same(fit, made)


def test_the_correlation_of_a_panel_comes_with_its_file_unless_an_option_replaces_it(run, fitted):
    panel(returning=True)[0].to_csv("panel.csv", index=False)
    run(
        "direct panel.csv --y y --area area,year --weights w --strata area --clusters psu "
        "--out d.csv"
    )
    line = "fit fay-herriot d.csv --formula 'direct ~ 1' --area area,year --se direct_se"
    line += " --zero-variance smooth"
    found = [
        fitted(f"{line} {option}")._record.likelihood.error_correlation()[0, 1]
        for option in ("", "--sampling-correlation year=0.3")
    ]
    assert found == [pytest.approx(1.1 / 1.2, abs=0.05), 0.3]
