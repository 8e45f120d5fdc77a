"""``mean(x)`` and ``size()`` give what a merge would."""

import numpy as np
import pytest

import sae_pymc as sae
from tests.surveys import area_table, in_each_area, model, outcome, population


@pytest.fixture(scope="module")
def tables():
    units = population(areas=12)
    grouped = units.groupby("area")["x"]
    units = units.assign(average=grouped.transform("mean"), N=grouped.transform("size"))
    return in_each_area(units).query("area > 0"), units


def assert_same(make, written, merged):
    one, other = (outcome(lambda: make(x), draws=10)[0] for x in (written, merged))  # noqa: B023
    np.testing.assert_allclose(one.estimates()["estimate"], other.estimates()["estimate"], 1e-5)
    return one


@pytest.mark.parametrize("factory", ["nested_error", "mixed_model", "binomial", "poverty_map"])
@pytest.mark.parametrize("as_file", [False, True])
def test_in_models_of_units(factory, as_file, tables, tmp_path):
    sample, census = tables[0], tables[1].drop(columns=["y", "yes", "village"])
    if as_file:
        census.to_parquet(census := tmp_path / "census.parquet")
    left = {"binomial": "yes ~ x", "mixed_model": "y ~ x + (1 | area)"}.get(factory, "y ~ x")
    fit = assert_same(
        lambda more: getattr(sae, factory)(left + more, sample, area="area", population=census),
        "+ mean(x) + log(size()) + x:mean( `x` )",
        "+ average + log(N) + x:average",
    )
    assert {"coefficients[mean(x)]", "coefficients[log(size())]"} <= set(fit.summary().index)


def test_cells_count_by_their_sizes_and_the_sample_need_not_have_the_column(tables):
    sample, units = tables
    cells = units.groupby(["area", units["x"] > 0]).agg(z=("x", "mean"), size=("x", "size"))
    cells = (
        cells.droplevel(1).reset_index().merge(units.drop_duplicates("area")[["area", "average"]])
    )
    assert_same(
        lambda x: sae.nested_error(f"y ~ {x}", sample, area="area", population=cells, size="size"),
        "mean(z)",
        "average",
    )


@pytest.mark.parametrize("factory", ["fay_herriot", "robust_fay_herriot", "binomial by area"])
def test_with_a_row_per_area(factory, tables):
    assert_same(
        lambda more: model(factory, *tables, more),
        "+ log(size()) + I(mean(x) ** 2)",
        "+ log(N) + I(x ** 2)",
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("mean(log(x))", "as it stands"),
        ("size(area)", "nothing in its brackets"),
        ("mean(y)", "both sides"),
        ("mean(z)", "population has no column 'z'"),
        ("size() + I(2 * size())", r"'I\(2 \* size\(\)\)' is a combination"),
    ],
)
def test_refusals(more, message, tables):
    with pytest.raises(sae.InputError, match=message):
        model("nested_error", *tables, f"+ {more}")


@pytest.mark.parametrize("term", ["log(size())", "by_size(area)"])
def test_sizes_must_be_named(term, tables):
    table = area_table(tables[1]).assign(se=1.0)
    with pytest.raises(sae.InputError, match="Name their column with size="):
        sae.fay_herriot(f"x ~ {term}", table, area="area", se="se")
