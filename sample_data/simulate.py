"""Writes the simulated tables of this folder, which the guides use. The true models can be read here."""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit


def policies(random: np.random.Generator, rows: int = 40_000) -> pl.DataFrame:
    age = (18 + 62 * random.beta(2, 2.6, rows)).astype(int)
    area, vehicle = random.choice(3, rows, p=[0.3, 0.25, 0.45]), random.choice(3, rows, p=[0.55, 0.15, 0.3])
    years = np.minimum(random.uniform(0.1, 2, rows), 1).round(2)
    frequency = 0.1 * np.array([1.4, 0.8, 1])[area] * np.array([1, 1.5, 1.1])[vehicle] * (1 + np.exp((22 - age) / 7))
    claims = random.poisson(frequency * years)
    severity = 2000 * np.array([1, 1.6, 1.2])[vehicle]
    columns = {"age": age, "area": np.array(["city", "rural", "town"])[area]}
    columns |= {"vehicle": np.array(["small", "sports", "van"])[vehicle], "years": years, "claims": claims}
    return pl.DataFrame(columns | {"loss": random.gamma(1.5 * claims, severity / 1.5).round().astype(int)})


def checkout(random: np.random.Generator, users: int = 12_000) -> pl.DataFrame:
    """The new page raises the odds of a purchase on phones, and does nothing on desktops."""
    user = np.repeat(np.arange(users), random.geometric(0.4, users))
    treated, phone = random.integers(0, 2, users)[user], (random.random(users) < 0.6)[user]
    orders, keenness = random.poisson(random.gamma(1, 1.5, users))[user], random.normal(0, 1.2, users)[user]
    bought = random.binomial(1, expit(-2.4 + 0.25 * orders - 0.5 * phone + 0.35 * treated * phone + keenness))
    columns = {"user": user, "page": np.where(treated, "new", "control"), "device": np.where(phone, "phone", "desktop")}
    return pl.DataFrame(columns | {"past_orders": orders, "bought": bought})


def stores(random: np.random.Generator, count: int = 80) -> pl.DataFrame:
    """The stores that are refitted in 2021 are the larger ones. The refit raises the logarithm of sales by 0.08."""
    store, year = np.repeat(np.arange(count), 10), np.tile(np.arange(2015, 2025), count)
    size = random.normal(0, 0.4, count)
    chosen = (size + random.normal(0, 0.4, count) > 0.1)[store]
    refitted = chosen & (year >= 2021)
    drift = random.normal(0, 0.025, (count, 10)).cumsum(axis=1).ravel()
    sales = np.exp(7 + size[store] + 0.03 * (year - 2015) + 0.08 * refitted + drift + random.normal(0, 0.02, len(year)))
    columns = {"store": store + 1, "year": year, "chosen": chosen.astype(int), "refitted": refitted.astype(int)}
    return pl.DataFrame(columns | {"sales": sales.round(1)})


def households(random: np.random.Generator) -> pl.DataFrame:
    """Ten districts are drawn in each of four regions, and 50 adults in each. Small regions are oversampled."""
    district = np.repeat(np.arange(40), 50)
    region, rows = district // 10, len(district)
    age, degree = random.integers(18, 85, rows), random.binomial(1, np.array([0.45, 0.3, 0.2, 0.2])[region])
    local = np.array([-0.9, -0.6, 0, 0.2])[region] + random.normal(0, 0.4, 40)[district]
    smokes = random.binomial(1, expit(-0.3 - 0.01 * age - 0.7 * degree + local))
    weight = np.array([4000, 2000, 600, 400])[region] * random.uniform(0.7, 1.3, rows)
    columns = {"region": np.array(["capital", "coast", "hills", "islands"])[region], "district": district % 10 + 1}
    return pl.DataFrame(
        columns | {"weight": weight.round().astype(int), "age": age, "degree": degree, "smokes": smokes}
    )


if __name__ == "__main__":
    folder = Path(__file__).parent
    policies(np.random.default_rng(0)).write_parquet(folder / "policies.parquet")
    checkout(np.random.default_rng(0)).write_parquet(folder / "checkout.parquet")
    stores(np.random.default_rng(0)).write_csv(folder / "stores.csv")
    households(np.random.default_rng(0)).write_csv(folder / "households.csv")
