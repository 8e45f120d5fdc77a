"""The shortcut against brute force, and the census in every form."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.inputs import population_source
from sae_pymc.models.poverty_map import census as census_module
from sae_pymc.models.poverty_map import shortcut
from sae_pymc.models.poverty_map.census_draws import CensusDraws
from sae_pymc.models.poverty_map.indicators import AVERAGES
from sae_pymc.numerics.run import Run
from tests.models.poverty_map.cases import country

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")

SIZES = (1, 3, 12, 40, 150, 160, 200, 310, 320, 400, 700, 2500, 600)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("income ~ x", {"members": "size", "line": "line"}),
        ("income ~ x + (1 | cluster)", {"transform": "log", "line": 60}),
    ],
)
def test_the_shortcut_is_within_a_twentieth_of_an_sd_of_brute_force(formula, options):
    tables = country(SIZES, sampled=60, sd=0.8, clusters=2)
    for table in tables.values():
        table["line"] = 70 + 30 * (table["size"] % 2)
    model = sae.poverty_map(formula, **tables, area="area", indicators=AVERAGES, **options)
    specification = origin_of(model).specification
    drawn = specification.posterior.draw(Run(6000, 4, np.random.default_rng(1)))
    fast = specification.simulator.simulate(drawn)
    slow = specification.simulator.simulate_in_memory(drawn)
    assert 3 <= shortcuts_taken(specification, drawn) < len(SIZES)
    people = specification.areas.size / specification.areas.size.sum()
    fast, slow = (np.hstack([x, np.einsum("dak,a->dk", x, people)[:, None]]) for x in (fast, slow))
    sd = slow.std(0)
    assert np.max(np.abs(fast.mean(0) - slow.mean(0)) / sd) < 0.05
    # The sd of a tiny area is too noisy to compare; its interval is not.
    large = np.append(specification.areas.size >= 150, True)
    assert np.max(np.abs(fast.std(0) / sd - 1)[large]) < 0.05
    for level in (0.025, 0.5, 0.975):
        end = np.quantile(slow, level, axis=0)
        below, above = (np.mean(fast <= end + sign * 0.05 * sd, 0) for sign in (-1, 1))
        chance = 4 * np.sqrt(2 * level * (1 - level) / len(fast))
        assert np.all((below <= level + chance) & (above >= level - chance))


def shortcuts_taken(specification, drawn):
    """How many areas take the shortcut."""
    own = specification.simulator
    route = shortcut.Shortcut(
        own.census, own.back, own.indicators, own.score_range, CensusDraws(drawn, own.effects)
    )
    drawn_shape = (len(drawn["coefficients"]), *specification.areas.direct.shape)
    return route.fill(np.empty(drawn_shape), route.candidates(), lambda done: None).sum()


TABLES = country(SIZES, sampled=30, clusters=2)


def estimates(population, indicators):
    model = sae.poverty_map(
        "income ~ x + C(size) + (1 | cluster)", TABLES["data"], area="area", population=population,
        indicators=indicators, members="size",
    )  # fmt: skip
    fit = sae.fit(model, draws=25, seed=1)
    return pd.concat([fit.estimates(), fit.aggregate("region")])[["estimate", "sd"]]


@pytest.fixture
def in_small_pieces(monkeypatch, tmp_path):
    """A Parquet folder, with the limits lowered so that it counts as a large census."""
    monkeypatch.setattr(shortcut, "_LEAST_INCOMES", 0)
    (tmp_path / "census").mkdir()
    for start in range(0, sum(SIZES), 2000):
        TABLES["population"][start : start + 2000].to_parquet(
            tmp_path / "census" / f"{start}.parquet"
        )
    return tmp_path / "census"


BOTH_WAYS = pytest.mark.parametrize("indicators", [["mean", "gap"], ["mean", "gini"]])


@BOTH_WAYS
def test_every_form_of_the_census_gives_the_same_answer(indicators, in_small_pieces, monkeypatch):
    census = TABLES["population"]
    expected = estimates(census, indicators)
    census.to_csv(path := in_small_pieces.parent / "census.csv", index=False)
    monkeypatch.setattr(population_source, "PIECE_ROWS", 1500)
    monkeypatch.setattr(census_module, "_MOST_BYTES_HELD", 0)
    for source in (in_small_pieces, path, pl.DataFrame(census.to_dict("list"))):
        pd.testing.assert_frame_equal(estimates(source, indicators), expected, rtol=1e-8)


@pytest.mark.slow
def test_a_dask_cluster_does_the_work_and_gives_the_same_answer(in_small_pieces, tmp_path):
    import dask.dataframe as dd
    from dask.distributed import Client, LocalCluster, get_task_stream

    choices = (["mean", "gap"], ["mean", "gini"])
    expected = [estimates(TABLES["population"], indicators) for indicators in choices]
    frame = dd.read_parquet(in_small_pieces)
    pd.testing.assert_frame_equal(estimates(frame, choices[0]), expected[0], rtol=1e-8)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster),
        get_task_stream() as stream,
    ):
        for source in (frame, in_small_pieces):
            for indicators, table in zip(choices, expected, strict=True):
                pd.testing.assert_frame_equal(estimates(source, indicators), table, rtol=1e-8)
    ran = {str(task["key"]).partition("-")[0] for task in stream.data}
    assert {"_on_frame", "_simulate_batch"} <= ran


def test_a_census_that_changes_after_the_factory(in_small_pieces):
    census = TABLES["population"].copy()
    held, on_disk = (
        sae.poverty_map("income ~ x", TABLES["data"], area="area", population=source)
        for source in (census, in_small_pieces)
    )
    expected = sae.fit(held, draws=10, seed=1).estimates()
    census.loc[:, "x"] = 0.0
    pd.testing.assert_frame_equal(sae.fit(held, draws=10, seed=1).estimates(), expected)
    (in_small_pieces / "0.parquet").unlink()
    with pytest.raises(sae.InputError, match="has changed"):
        sae.fit(on_disk, draws=10)
