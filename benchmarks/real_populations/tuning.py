"""The populations on which the warnings' thresholds were chosen. They prove nothing by passing."""

import numpy as np
from population import (
    bands,
    data_file,
    population,
    r_dataset,
    squares,
    textbook_dataset,
)

import sae_pymc as sae

_OF_UNITS = ("simple", "informative")


def _chile(kind, outcome, **options):
    table = data_file("chile_1990_households.csv").dropna()
    table = table[table.groupby("area")["area"].transform("size") >= 60]
    income = table["income_pc"]
    table = table.assign(y=outcome(income), low=income < income.median(), cluster=table.index)
    covariates = ["rural", "size", "children", "head_age", "head_school", "head_employed"]
    covariates += ["rooms", "sewer", "fridge", "car"]
    by_area = ["head_school", "fridge", "car"]
    return population(table, kind, covariates, 2000, by_area=by_area, designs=_OF_UNITS, **options)


def chile_income():
    """Income per head of 24,549 households in 133 comunas (CASEN 1990). Very skewed."""
    return _chile("skewed", lambda income: income, incomes=True)


def chile_poor():
    """Those of the same households that are below 60% of the median."""
    return _chile("trait", lambda income: income < 0.6 * income.median())


def _schools(outcome, kind, by_area):
    table = sae.datasets.california_population()
    table = table.assign(
        y=table[outcome], area=table["cname"], cluster=table["dnum"],
        region=bands(table["cname"], table["ell"], 4),
        high=(table["stype"] == "H") * 1, middle=(table["stype"] == "M") * 1,
    )  # fmt: skip
    covariates = ["meals", "high", "middle"]
    return population(table, kind, covariates, 500, fewest=20, by_area=by_area, designs=("simple",))


def school_scores():
    """Test scores of California's schools, by county. Symmetric, with very uneven samples."""
    return _schools("api00", "symmetric", ["meals"])


def school_sizes():
    """Pupils tested in the same schools. Mildly skewed."""
    return _schools("tested", "skewed", ["meals", "high"])


def us_earnings():
    """Weekly earnings of 29,501 workers by state (2000 census, from Wooldridge's textbook)."""
    table = textbook_dataset("census2000")
    table = table.assign(
        y=np.exp(table["lweekinc"]), area=table["state"], cluster=table["puma"],
        region=bands(table["state"], table["exper"], 4),
    )  # fmt: skip
    return population(
        table, "skewed", ["educ", "exper", "expersq"], 1500, fewest=60, by_area=["educ"],
        designs=("simple",), incomes=True,
    )  # fmt: skip


def _houses(kind, outcome, sample_size=1080):
    table = data_file("king_county_houses.csv")
    table = table.assign(
        y=outcome, area=table["zipcode"], region=bands(table["zipcode"], table["lat"]),
        cluster=squares(table["lat"], table["long"], 0.01, 0.015),
        sqft=table["sqft_living"] / 1000, built=(table["yr_built"] - 1970) / 10,
    )  # fmt: skip
    return population(table, kind, ["sqft", "grade", "built"], sample_size)


def house_prices():
    """Prices of 21,613 houses sold in King County's 70 zip codes."""
    return _houses("skewed", lambda table: table["price"])


def house_basements():
    """The same houses' basements in square feet. Of them, 61% have none."""
    return _houses("zeros", lambda table: table["sqft_basement"])


def house_views():
    """The 4% of the same houses that have a fine view."""
    return _houses("trait", lambda table: table["view"] >= 3, 2400)


def _blocks(kind, outcome):
    table = data_file("nz_2013_meshblocks.csv")
    table = table.assign(
        y=outcome, area=table["district"], cluster=table["area_unit"],
        region=bands(table["district"], table["north_km"]),
    )  # fmt: skip
    return population(table, kind, ["smoker", "aged_65"], 2400, fewest=30)


def block_incomes():
    """Median income in New Zealand's census blocks of 2013, by district."""
    return _blocks("symmetric", lambda table: table["median_income"])


def maori_blocks():
    """The 5% of those blocks in which Māori are at least half of the people."""
    return _blocks("trait", lambda table: (table["maori"] >= 50).where(table["maori"].notna()))


def forest():
    """Biomass of Oregon's 10,060 inventory plots, by county. Of them, 52% have none."""
    table = data_file("oregon_forest_population.csv")
    table = table.assign(
        y=table["biomass"], area=table["county"], region=bands(table["county"], table["lon"], 4),
        cluster=squares(table["lat"], table["lon"], 0.2, 0.3),
        canopy=table["tcc16"] / 100, height=table["elev"] / 1000,
    )  # fmt: skip
    return population(table, "zeros", ["canopy", "height"], 1080)


def chemistry_scores():
    """A-level points, 0 to 10 in steps of 2, of 31,022 pupils in schools and authorities (1997)."""
    table = r_dataset("mlmRev", "Chem97")
    table = table.assign(
        y=table["score"], area=table["lea"], cluster=table["school"],
        region=bands(table["lea"], table["lea"]), female=(table["gender"] == "F") * 1,
    )  # fmt: skip
    return population(table, "symmetric", ["gcsescore", "female"], 2400, fewest=30)


def pharmacy_visits():
    """Visits of 27,765 people in Vietnam's communes (1997). A cluster shares a household budget."""
    table = r_dataset("Ecdat", "VietNamI")
    table = table.assign(
        y=table["pharvis"], area=table["commune"], cluster=table["lnhhexp"],
        region=bands(table["commune"], table["commune"]),
    )  # fmt: skip
    return population(table, "zeros", ["illness", "age", "insurance"], 2400, fewest=30)


def late_flights():
    """The flights from New York in 2013 that left two hours late, by destination and day."""
    table = r_dataset("nycflights13", "flights").dropna(subset="dep_delay")
    east = table["dest"].map(r_dataset("nycflights13", "airports").set_index("faa")["lon"])
    table = table.assign(
        y=table["dep_delay"] > 120, area=table["dest"], cluster=100 * table["month"] + table["day"],
        region=bands(table["dest"], east), summer=table["month"].isin([6, 7]) * 1,
    )  # fmt: skip
    return population(table, "trait", ["hour", "summer"], 2400, fewest=30)


POPULATIONS = (
    chile_income, chile_poor, school_scores, school_sizes, us_earnings, house_prices,
    house_basements, house_views, block_incomes, maori_blocks, forest, chemistry_scores,
    pharmacy_visits, late_flights,
)  # fmt: skip
