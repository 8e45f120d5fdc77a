"""Several outcomes, categories and panels on real populations.

    python benchmarks/real_populations/several_outcomes.py [--samples N] [joint|alike|labour|panels]

Each part prints the rows of its table in ``models/several-outcomes/README.md``.
"""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import pairwise, product

import numpy as np
import pandas as pd
from designs import simple
from population import UnavailableError, data_file, textbook_dataset
from run import DRAWS, POPULATIONS, heard

import sae_pymc as sae


def fitted(model, seed):
    """The fit, and its warnings."""
    fit, _, said = heard(lambda: sae.fit(model(), draws=DRAWS, seed=seed, progress=False), False)
    return fit, said


def scores(table, truth):
    """The mean squared error, and the share that is covered."""
    truth = truth.loc[table.index]
    covered = truth.between(table["lower"], table["upper"]).mean()
    return [np.mean((table["estimate"] - truth) ** 2), covered]


def joint(seed):
    """Chile's poor households, beside the same survey's refrigerators and years of school."""
    census, others = POPULATIONS["chile_poor"](), ["fridge", "head_school"]
    sample, truth = simple(census.units, 2000, np.random.default_rng(seed)), census.truth("mean")
    table = sae.direct(
        sample, ["y", *others], area="area", weights="weight", population=census.areas[["area"]]
    )
    table = sae.smooth_variances(table, area=["area", "outcome"])
    wide = table.pivot(index="area", columns="outcome", values="direct")[others]
    alone = table[table["outcome"] == "y"].join(wide.fillna(wide.mean()), on="area")
    model = partial(sae.fay_herriot, se="smoothed_se")
    together = partial(model, "direct ~ correlated(outcome, by=area)", area=["area", "outcome"])
    routes = {
        "Poverty alone": partial(model, "direct ~ 1", alone, area="area"),
        "The other two as covariates": partial(
            model, "direct ~ fridge + head_school", alone, area="area"
        ),
        "Jointly, with errors taken as independent": partial(
            together, table.drop(columns="sampling_correlation")
        ),
        "Jointly": partial(together, table),
    }
    found = {}
    for name, route in routes.items():
        rows = fitted(route, seed)[0].estimates()
        found[name] = scores(rows.xs("y", level=1) if rows.index.nlevels > 1 else rows, truth)
    return found


def alike(seed):
    """Pairs of outcomes from samples of several sizes, sorted by the warning on their correlation.

    The first outcome is scored, jointly and alone. California's set the warning's limits.
    """
    schools = sae.datasets.california_population().rename(columns={"cname": "area", "api00": "y"})
    households = POPULATIONS["chile_poor"]().units
    pairs = {
        "California": (schools, ["meals", "ell", "api99"]),
        "Chile": (households, ["fridge", "head_school"]),
        "US counties": (counties_of_1996(), ["earlier", "rpcincmaint"]),
    }
    found = defaultdict(list)
    for name, (units, others) in pairs.items():
        units = units[units.groupby("area")["area"].transform("size") >= 20]
        truth, sizes = units.groupby("area")["y"].mean(), units["area"].value_counts()
        for other, n in product(others, (3, 5, 10)):
            sample = units.groupby("area").sample(n, random_state=seed)
            sample["fraction"] = n / sample["area"].map(sizes)
            table = sae.direct(
                sample.assign(weight=1 / sample["fraction"]), ["y", other], area="area",
                weights="weight", strata="area", fpc="fraction",
            )  # fmt: skip
            area = ["area", "outcome"]
            table = sae.smooth_variances(table, area=area)
            model = partial(sae.fay_herriot, se="smoothed_se")
            formula, own = "direct ~ correlated(outcome, by=area)", table[table["outcome"] == "y"]
            fit, said = fitted(partial(model, formula, table, area=area), seed)
            alone = fitted(partial(model, "direct ~ 1", own, area="area"), seed)[0]
            each = [fit.estimates().xs("y", level=1), alone.estimates()]
            warned = "yes" if any("do not settle" in text for text in said) else "no"
            found[f"~ {name}, warned: {warned}"].append([scores(x, truth)[1] for x in each])
    return found


@cache
def counties_of_1996():
    """Income per head, with that of 1980, and welfare pay."""
    table = textbook_dataset("countymurders")
    table = table[["countyid", "statefips", "year", "rpcpersinc", "rpcincmaint"]]
    table = table.apply(pd.to_numeric, errors="coerce").set_index("countyid")
    earlier = table.loc[table["year"] == 1980, "rpcpersinc"]
    table = table[table["year"] == 1996].assign(earlier=earlier).dropna()
    return table.rename(columns={"statefips": "area", "rpcpersinc": "y"})


DOMAIN, ORDER = ["area", "year"], ["inactive", "employed", "unemployed"]


@cache
def adults():
    """Chile's adults of 1990, in the comunas that have 150 or more. Age and school are in bands."""
    table = data_file("chile_1990_labour_population.csv").dropna()
    table = table[table.groupby("area")["area"].transform("size") >= 150]
    return table.assign(
        age=pd.cut(table["age"], [0, 19, 24, 34, 54, 64, 200]).astype(str),
        school=pd.cut(table["school"], [-1, 7, 11, 12, 99]).astype(str),
    )


def labour(seed):
    census, cells = adults(), ["area", "female", "age", "school", "head", "rural"]
    sample = census.sample(4000, random_state=seed)
    truth = pd.crosstab(census["area"], census["status"], normalize="index")
    counts = pd.crosstab(sample["area"], sample["status"]).reindex(truth.index, fill_value=0)
    population = census.groupby(cells).size().rename("people").reset_index()

    def chain(order):
        ordered = sample.assign(status=pd.Categorical(sample["status"], order))
        formula = "status ~ female * (age + head) + school + rural"
        return sae.multinomial(formula, ordered, area="area", population=population, size="people")

    routes = {
        "`dirichlet_multinomial`": lambda: sae.dirichlet_multinomial(
            counts.reset_index(), area="area", counts=ORDER
        ),
        "`multinomial`, the inactive first": partial(chain, ORDER),
        "`multinomial`, the employed first": partial(chain, sorted(ORDER)),
        "`multinomial`, the unemployed first": partial(chain, ORDER[::-1]),
    }
    found, rate = {}, truth["unemployed"] / (1 - truth["inactive"])
    for name, route in routes.items():
        fit = fitted(route, seed)[0]
        table = fit.estimates()
        each = [scores(table.xs(category, level=1), truth[category]) for category in ORDER]
        each.append(scores(fit.ratio("unemployed", ORDER[1:]).estimates(), rate))
        found[name] = np.concatenate(each)
    return found


# The data set, its columns of units, areas and outcome, the first year, and the share sampled.
_COUNTIES, _DISTRICTS = ("countymurders", "countyid", "statefips"), ("mathpnl", "distid", "intid")
PANELS = {
    "Income of US counties, by state": (*_COUNTIES, "rpcpersinc", 1989, 0.2),
    "Unemployment pay in the same": (*_COUNTIES, "rpcunemins", 1989, 0.2),
    "Pass rates of Michigan's districts": (*_DISTRICTS, "math4", 1992, 0.3),
    "Free lunches in the same": (*_DISTRICTS, "lunch", 1992, 0.3),
    "Young men's log wages, by years of school": ("wagepan", "nr", "educ", "lwage", 1980, 0.25),
}


@cache
def units_of(name):
    """Those with every year, in the areas that have five or more."""
    dataset, unit, area, y, first, _ = PANELS[name]
    table = textbook_dataset(dataset)[[unit, area, "year", y]]
    table = table.apply(pd.to_numeric, errors="coerce").dropna()
    table = table.set_axis(["unit", "area", "year", "y"], axis=1)
    table = table[table["year"] >= first]
    table = table[table.groupby("unit")["y"].transform("size") == table["year"].nunique()]
    return table[table.groupby("area")["unit"].transform("nunique") >= 5]


def panel_table(name, seed, fpc=True, years=None):
    """The direct estimates from the same units in every year, and the truth."""
    units, share = units_of(name), PANELS[name][-1]
    chosen = units["unit"].drop_duplicates().sample(frac=share, random_state=seed)
    units = units if years is None else units[units["year"].isin(years)]
    sample = units[units["unit"].isin(chosen)].assign(weight=1 / share, share=share)
    grouped = units.groupby(DOMAIN)["y"]
    table = sae.direct(
        sample, "y", area=DOMAIN, weights="weight", clusters="unit", fpc="share" if fpc else None,
        population=grouped.size().rename("units").reset_index(),
    )  # fmt: skip
    return sae.smooth_variances(table, area=DOMAIN), grouped.mean()


def panel_fit(table, seed):
    formula = "direct ~ (1 | area) + C(year) + ar1(year, by=area)"
    options = {"area": DOMAIN, "se": "smoothed_se", "size": "units"}
    return fitted(partial(sae.fay_herriot, formula, table, **options), seed)[0]


def of_change(fit, truth, start, end):
    """The share that is covered, and any warning."""
    change, _, said = heard(partial(fit.change, "year", start, end), False)
    return scores(change, truth[:, end] - truth[:, start])[1], " ".join(said)


def panels(seed):
    """Changes are from each year to the next, and from the first to the last.

    The last rows sort the changes under an estimated correlation by how well they were covered.
    """
    found = defaultdict(list)
    for name in PANELS:
        table, truth = panel_table(name, seed)
        years = sorted(truth.index.unique("year"))
        tables = {
            "Independent": table.drop(columns="sampling_correlation"),
            "Estimated": table,
            "Estimated, no `fpc`": panel_table(name, seed, fpc=False)[0],
        }
        for errors, own in tables.items():
            fit, spans = panel_fit(own, seed), [*pairwise(years), (years[0], years[-1])]
            covered, said = zip(*(of_change(fit, truth, *span) for span in spans), strict=True)
            square, of_levels = scores(fit.estimates(), truth)
            row = [square / truth.mean() ** 2, of_levels, np.mean(covered[:-1]), covered[-1]]
            found[f"{name} | {errors}"].append([*row, np.mean(list(map(bool, said)))])
            for span, share, text in zip(spans, covered, said, strict=True):
                if errors == "Independent":
                    continue
                band = "under 80%" if share < 0.8 else "80 to 85%" if share < 0.85 else "over 85%"
                found[f"~ Warned, of changes covered {band}"].append([bool(text)])
                found[f"~ Covered, {'with' if text else 'without'} a warning"].append([share])
                if "two periods alone" in text:
                    alone = panel_fit(panel_table(name, seed, "fpc" not in errors, span)[0], seed)
                    again = of_change(alone, truth, *span)[0]
                    found["~ Covered before and after fitting two years"].append([share, again])
    return found


def main():
    parts = {part.__name__: part for part in (joint, alike, labour, panels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts))
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000, help="tuning used those below")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.samples)
    for name in [options.part] if options.part else parts:
        rows = defaultdict(list)
        try:
            with ProcessPoolExecutor() as pool:
                for found in pool.map(parts[name], seeds):
                    for route, values in found.items():
                        rows[route] += np.atleast_2d(values).tolist()
        except UnavailableError as reason:
            print(f"{name}: skipped; {reason}")
        for route, values in sorted(rows.items(), key=lambda row: row[0] * row[0].startswith("~")):
            means = np.mean(values, axis=0)
            squares = [0] if name == "panels" else range(0, len(means), 2)
            squares = [] if route.startswith("~") else squares
            cells = [
                f"{np.sqrt(x):.4f}" if at in squares else f"{x:.1%}" for at, x in enumerate(means)
            ]
            print(
                f"| {route} | {' | '.join(cells)} |" + f" of {len(values)}" * (not squares),
                flush=True,
            )


if __name__ == "__main__":
    main()
