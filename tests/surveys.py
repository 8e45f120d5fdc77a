"""A made-up population with a fault of choice, samples of it, and what a fit then says."""

import warnings

import numpy as np
import pandas as pd

import sae_pymc as sae

AREAS = 60


def population(seed=0, trend=0.0, small=0.0, regions=0.0, clusters=0.0, areas=AREAS):
    """The arguments are the sizes of faults, beside area effects of sd 0.2 and errors of sd 1.

    ``y`` is an amount and ``yes`` a trait.
    """
    rng = np.random.default_rng(seed)
    size = np.geomspace(60, 1200, areas).astype(int) // 10 * 10
    logs, region = np.log(size) - np.log(size).mean(), np.arange(areas) % 5
    effect = rng.normal(0, 0.2, areas) + trend * logs + regions * np.linspace(-1.4, 1.4, 5)[region]
    effect += small * rng.normal(size=areas) * 60 / size
    area = np.repeat(np.arange(areas), size)
    units = pd.DataFrame(
        {"area": area, "region": region[area], "village": np.arange(len(area)) // 10}
    )
    units["x"] = rng.normal(size=len(area)) + rng.normal(0, 0.5, areas)[area]
    mean = 0.5 * units["x"] + effect[area]
    mean += clusters * rng.normal(size=len(area))[units["village"]]
    units["y"] = 10 + mean + rng.normal(size=len(area))
    units["yes"] = (2 * mean + rng.logistic(size=len(area)) > 0).astype(int)
    return units


def in_each_area(units, count=12, seed=0):
    sample = units.drop(columns="village").groupby("area").sample(count, random_state=seed)
    return sample.assign(w=sample["area"].map(units["area"].value_counts()) / count)


def in_villages(units, count=3, seed=0):
    """Whole villages, ``count`` in each area."""
    chosen = units.drop_duplicates("village").groupby("area").sample(count, random_state=seed)
    sample = units[units["village"].isin(chosen["village"])]
    return sample.assign(w=sample["area"].map(units["area"].value_counts()) / (10 * count))


def area_table(units):
    grouped = units.groupby("area")
    return grouped.agg(x=("x", "mean"), region=("region", "first"), N=("x", "size")).reset_index()


def model(factory, sample, units, more="", **options):
    """Any factory on one sample, with ``more`` added to its formula."""
    make, census = getattr(sae, factory.removesuffix(" by area")), units[["area", "region", "x"]]
    response = "yes" if "binomial" in factory else "y"
    if factory.endswith(("herriot", "by area", "beta_binomial")):
        table = sae.direct(
            sample, response, area="area", weights="w", population=area_table(units), **options
        )
        if factory == "beta_binomial":
            return make(
                table, area="area", successes="effective_successes", trials="effective_n", size="N"
            )
        if factory.endswith("by area"):
            formula = f"effective_successes ~ x {more}"
            return make(formula, table, area="area", trials="effective_n", size="N", finite=True)
        table = sae.smooth_variances(table, area="area")
        return make(f"direct ~ x {more}", table, area="area", se="smoothed_se", n="n", size="N")
    more += " + (1 | area)" * (factory == "mixed_model")
    options |= {"indicators": ["mean"]} if factory == "poverty_map" else {}
    return make(f"{response} ~ x {more}", sample, area="area", population=census, **options)


def outcome(make, by=None, draws=100):
    """The fit, and as one text all warnings but those about short chains, with `aggregate`'s."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = sae.fit(make(), draws=draws, seed=1, progress=False)
        if by is not None:
            fit.aggregate(by)
    said = [str(each.message) for each in seen if issubclass(each.category, sae.FitWarning)]
    return fit, " ".join(text for text in dict.fromkeys(said) if "Take more draws" not in text)


def errors(fit, units, table=None, by="area"):
    """Each row's error, and whether its interval holds the truth."""
    table = fit.estimates() if table is None else table
    table = table.droplevel(1) if table.index.nlevels > 1 else table
    response = "yes" if fit._record.areas.bounds[1] == 1 else "y"
    truth = units.groupby(by)[response].mean().loc[table.index]
    return table["estimate"] - truth, truth.between(table["lower"], table["upper"])
