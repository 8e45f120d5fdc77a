"""``fit binomial`` and ``fit poisson``, against the same requests made in Python."""

import shlex

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from sae_pymc.cli import main
from tests.models.counts.cases import DISEASE, PAIRS, POLL, disease_counts, poll

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")  # the chains are short


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(command, model):
    with pytest.raises(SystemExit) as stopped:
        main(shlex.split(f"fit {command} --area area --size people --draws 50 --seed 1 --out out"))
    assert not stopped.value.code
    expected = sae.fit(model, draws=50, seed=1).estimates()
    found = pd.read_csv("out/estimates.csv")
    np.testing.assert_allclose(found[["estimate", "sd"]], expected[["estimate", "sd"]], rtol=1e-4)


def test_a_disease_map_with_an_area_that_only_the_covariates_have():
    table = disease_counts()
    table = pd.concat([table.drop(index=4), table.loc[[4]]])
    table[["area", "cases", "expected"]].head(-1).to_csv("cases.csv", index=False)
    table[["area", "x", "people"]].to_csv("areas.csv", index=False)
    PAIRS.set_axis(["area1", "area2"], axis=1).to_csv("pairs.csv", index=False)
    formula = "cases ~ x + bym2(area)"
    assert_same(
        f"poisson cases.csv --formula '{formula}' --exposure expected --covariates areas.csv "
        "--add-areas --neighbours pairs.csv",
        sae.poisson(data=table, **DISEASE | {"formula": formula}, neighbours=PAIRS),
    )


def test_poststratification_with_weights_and_a_cluster_that_the_population_lacks():
    tables = poll()
    tables["data"].to_csv("poll.csv", index=False)
    tables["population"].to_parquet("cells.parquet")
    assert_same(
        f"binomial poll.csv --formula '{POLL['formula']}' --population cells.parquet "
        "--weights weight",
        sae.binomial(**tables, **POLL, weights="weight"),
    )


def test_withheld_counts_are_blank_cells(capsys):
    table = disease_counts().drop(index=4)
    table["cases"] = table["cases"].mask(table["cases"].between(1, 9))
    table.to_csv("cases.csv", index=False)
    command = "poisson cases.csv --formula 'cases ~ x' --exposure expected --withheld"
    assert_same(f"{command} 1,9", sae.poisson(data=table, **DISEASE, withheld=(1, 9)))
    with pytest.raises(SystemExit):
        main(shlex.split(f"fit {command} '<10' --area area --out other"))
    assert "as in 1,9" in capsys.readouterr().err


def test_a_curve_and_a_place_of_two_columns():
    table = disease_counts().assign(state=np.arange(12) // 6, area=np.arange(12) % 6)
    ends = [table.loc[PAIRS[side], ["state", "area"]].to_numpy() for side in (0, 1)]
    pairs = pd.DataFrame(np.hstack(ends), columns=["s1", "a1", "s2", "a2"])
    table.to_csv("cases.csv", index=False)
    pairs.to_csv("pairs.csv", index=False)
    options = DISEASE | {"formula": "cases ~ s(x) + bym2(state:area)", "area": ["state", "area"]}
    assert_same(
        f"poisson cases.csv --formula '{options['formula']}' --exposure expected --area state "
        "--neighbours pairs.csv --neighbours-on s1,a1,s2,a2",
        sae.poisson(data=table, **options, neighbours=sae.neighbours(pairs, on=list(pairs))),
    )
