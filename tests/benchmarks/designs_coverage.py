"""How often the 95% intervals of instrumented models and of surveys hold the truth."""

import argparse
import warnings
from functools import cache, partial

import numpy as np
import polars as pl
from scipy.special import expit

import srb_cli
from tests.benchmarks.measuring import print_header, print_row

ROWS, STRATA, UNITS, MEMBERS = 1000, 15, 200, 40


def instrumented(concentration, random):
    """The errors' variance grows with the instrument, and their correlation is 0.8. F is near 1 + `concentration`."""
    x, z, shock, own = random.normal(size=(4, ROWS))
    d = x / 2 + z * (concentration / ROWS) ** 0.5 + shock
    y = d + x + (0.8 * shock + 0.6 * own) * (1 + np.abs(z) / 2)
    result = srb_cli.fit(
        pl.DataFrame({"y": y, "x": x, "d": d, "z": z}), formula="y ~ x | d ~ z", resamples=200, threads=1
    )
    # The table's one interval is the whole line where the set is two half-lines.
    ranges = result.anderson_rubin.ranges if result.anderson_rubin else result.coefficients[-1:]
    return [any(each.ci_low <= 1 <= each.ci_high for each in own) for own in (ranges, result.coefficients[-1:])]


@cache
def population():
    """Its members, and the slope of their own fit. That slope differs between strata and units, so weights matter."""
    random, unit = np.random.default_rng(0), np.arange(STRATA * UNITS).repeat(MEMBERS)
    stratum, (level, tilt, centre) = unit // UNITS, random.normal(size=(3, STRATA * UNITS))[:, unit]
    x = centre / 2 + random.normal(size=len(unit))
    chances = expit(stratum / 10 - 1 + level / 2 + (0.3 + stratum / 20 + tilt / 4) * x)
    table = pl.DataFrame({"stratum": stratum, "unit": unit, "x": x, "y": 1 * (random.random(len(unit)) < chances)})
    return table, srb_cli.fit(table, formula="y ~ x", family="logistic").coefficients[1].estimate


def surveyed(random):
    """Two to four units of each stratum, and of those twice as many members with y = 1 as with y = 0."""
    (table, truth), counts = population(), 2 + np.arange(STRATA) % 3
    units = np.concatenate(
        [UNITS * index + random.choice(UNITS, count, replace=False) for index, count in enumerate(counts)]
    )
    sample = table[(MEMBERS * units[:, None] + np.arange(MEMBERS)).ravel()]
    chances = (1 + sample["y"].to_numpy()) / 2
    sample = sample.with_columns(w=UNITS / counts[sample["stratum"]] / chances).filter(
        random.random(len(sample)) < chances
    )
    design = {"sampling_weights": "w", "strata": "stratum", "cluster": "unit"}
    slope = srb_cli.fit(sample, formula="y ~ x", family="logistic", resamples=200, threads=1, **design).coefficients[1]
    return [slope.ci_low <= truth <= slope.ci_high] * 2


CASES = {
    "strong": ("A strong instrument: F near 300", partial(instrumented, 300)),
    "middling": ("A middling one: F near 13", partial(instrumented, 12)),
    "weak": ("A weak one: F near 4", partial(instrumented, 3)),
    "survey": ("A logistic slope from 45 units in 15 strata", surveyed),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--datasets", type=int, default=2000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_header("Design", "The confidence set", "The table's interval")
    for name in given.cases:
        title, trial = CASES[name]
        held = [trial(np.random.default_rng([seed, list(CASES).index(name)])) for seed in range(given.datasets)]
        print_row(title, *(f"{100 * fraction:.1f}" for fraction in np.mean(held, axis=0)))
