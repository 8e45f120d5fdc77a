"""Populations that were chosen after every threshold was fixed, and run once.

If a threshold changes, they belong in `tuning`, and three others take their place.
"""

from population import bands, population, r_dataset, squares


def occupation_incomes():
    """Incomes in the US General Social Survey, by occupation. A cluster is one year's workers."""
    table = r_dataset("stevedata", "gss_wages")
    table = table.assign(
        y=table["realrinc"], area=table["occ10"], cluster=table["year"],
        male=(table["gender"] == "Male") * 1,
        degree=table["educcat"].isin(["Bachelor", "Graduate"]) * 1,
    )  # fmt: skip
    table["region"] = bands(table["area"], table["area"])  # neighbouring codes are related work
    return population(table, "skewed", ["age", "male", "degree"], 2400, fewest=60)


def police_searches():
    """The stops by Minneapolis police in 2017 at which a person was searched, by neighbourhood."""
    table = r_dataset("carData", "MplsStops").dropna(subset="personSearch")
    table = table.assign(
        y=table["personSearch"] == "YES", area=table["neighborhood"],
        cluster=squares(table["lat"], table["long"], 0.002, 0.003),
        region=bands(table["neighborhood"], table["lat"]),
        traffic=(table["problem"] == "traffic") * 1, male=(table["gender"] == "Male") * 1,
    )  # fmt: skip
    return population(table, "trait", ["traffic", "male"], 2400, fewest=30)


def hotel_requests():
    """Special requests with a resort hotel's bookings, by agent. A cluster arrives in one month."""
    table = r_dataset("modeldata", "hotel_rates")
    table = table.assign(
        y=table["total_of_special_requests"], area=table["agent"],
        cluster=table["arrival_date"].str[:7], region=bands(table["agent"], table["lead_time"], 3),
        price=table["avg_price_per_room"] / 100,
    )  # fmt: skip
    return population(table, "zeros", ["adults", "price"], 1080, fewest=20)


POPULATIONS = (occupation_incomes, police_searches, hotel_requests)
