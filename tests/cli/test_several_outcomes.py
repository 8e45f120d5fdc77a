"""Several outcomes and categories through files and commands."""

from pathlib import Path

import numpy as np
import pytest

import sae_pymc as sae
from tests.cli.small_fits import RUN, assert_same
from tests.models.multinomial.cases import CATEGORIES, COUNTS, answers, counted

SCHOOLS = sae.datasets.california_schools()[0]
SURVEY = "schools.csv --y api00,meals --area cname --weights pw --strata stype"
RATE = "--ratio unemployed/employed,unemployed"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_correlation_comes_with_the_table_or_from_its_own_command(run, fitted):
    SCHOOLS.to_csv("schools.csv", index=False)
    run(f"direct {SURVEY} --out d.csv")
    run(f"sampling-correlation {SURVEY} --out r.json")
    formula, area = "direct ~ correlated(outcome, by=cname)", ["cname", "outcome"]
    line = f"--formula '{formula}' --area cname,outcome --se direct_se --zero-variance smooth"
    design = {"area": "cname", "weights": "pw", "strata": "stype"}
    expected = sae.sampling_correlation(SCHOOLS, ["api00", "meals"], **design)["outcome"]
    sae.read_table("d.csv").drop(columns="sampling_correlation").to_csv("bare.csv", index=False)
    for source in (
        "fay-herriot d.csv",
        "robust-fay-herriot bare.csv --sampling-correlation r.json",
    ):
        fit = fitted(f"fit {source} {line}")
        assert fit.estimates().index.names == area
        found = fit._record.likelihood.error_correlation()[:2, :2].toarray()
        np.testing.assert_allclose(found, expected, atol=1e-5)
    Path("r.json").write_text("[0.3")
    assert (
        "cannot read"
        in run(f"fit fay-herriot d.csv {line} --sampling-correlation r.json {RUN}", 2).err
    )


def test_multinomial_from_counts_from_units_and_from_direct(run, fitted):
    counted()["data"].to_csv("counts.csv", index=False)
    line = f"fit multinomial counts.csv --formula '~ x' --counts {','.join(CATEGORIES)} --area area"
    table = sae.read_table("counts.csv", text="area")
    assert_same(fitted(f"{line} --size people"), sae.multinomial(data=table, **COUNTS))
    assert "There are 'inactive'" in run(f"{line} --ratio idle/employed {RUN}", 2).err

    for name, frame in answers().items():
        frame.to_csv(f"{name}.csv", index=False)
    order = f"--area area --categories {','.join(CATEGORIES)}"
    units = "data.csv --formula 'status ~ female' --population population.csv --size people"
    fit = fitted(f"fit multinomial {units} --weights weight --clusters cluster {order}")
    assert fit.estimates().loc["0"].index.tolist() == CATEGORIES
    run("direct data.csv --y status --area area --weights weight --out d.csv")
    rate = fitted(f"fit multinomial d.csv --formula 'outcome ~ 1' {order} {RATE}").estimates()
    shares = sae.read_table("d.csv", text="area").pivot(
        index="area", columns="outcome", values="direct"
    )
    expected = shares["unemployed"] / (1 - shares["inactive"])
    np.testing.assert_allclose(rate["direct"], expected[rate.index], atol=1e-9)
