"""How often a smooth's 95% band and the levels' intervals hold the truth, on average along it or across them.

Also how often the test of a smooth and of a random intercept that have no effect rejects at 5%.
"""

import argparse

import numpy as np
import polars as pl

import srb_cli
from tests.benchmarks.measuring import print_header, print_row

LEAST, MOST = 93, 97
FORMULA = "y ~ s(x) + s(noise) + z + (1 | g) + (1 | idle)"


def wavy(x):
    return 0.5 * np.sin(5 * x) + 0.4 * x


def gentle(x):
    return x + 0.6 * x**2


def linear(random, predictor, table):
    return predictor + random.normal(size=len(predictor))


def unequal(random, predictor, table):
    return predictor + random.normal(size=len(predictor)) * (0.4 + 1.2 * table["x"].to_numpy())


def clustered(random, predictor, table):
    shared = random.normal(0, 0.5, 100)[table["town"]]
    return predictor + shared + random.normal(size=len(predictor))


def counts(random, predictor, table):
    return random.poisson(np.exp(predictor))


def events(random, predictor, table):
    return 1 * (random.logistic(size=len(predictor)) < predictor)


def amounts(random, predictor, table):
    return np.exp(predictor) * random.gamma(2, 1 / 2, len(predictor))


# The rows, the levels, the response, the options and perhaps the curve.
CASES = {
    "linear": (1000, 50, linear, {}),
    "linear, unequal variances": (1000, 50, unequal, {}),
    "linear, 100 clusters": (2000, 50, clustered, {"cluster": "town"}),
    "linear, a gentle curve": (1000, 50, linear, {}, gentle),
    "Poisson": (2000, 100, counts, {"family": "poisson"}),
    "logistic": (5000, 100, events, {"family": "logistic"}),
    "gamma": (1000, 50, amounts, {"family": "gamma", "link": "log"}),
    "Poisson, 2,000 levels": (10_000, 2000, counts, {"family": "poisson"}),
}


def trial(seed, rows, levels, respond, options, curve=wavy):
    """Whether the band, the levels' intervals and the slope's hold; and whether each idle term is found."""
    random = np.random.default_rng(seed)
    # The levels are of uneven sizes. A town's rows lie near each other in x.
    sizes, effects, x = 1 / np.sqrt(np.arange(1, levels + 1)), random.normal(0, 0.4, levels), random.random(rows)
    level, z = random.choice(levels, rows, p=sizes / sizes.sum()), random.normal(size=rows)
    town = (100 * x + random.normal(0, 10, rows)).astype(int) % 100
    table = pl.DataFrame({"x": x, "z": z, "g": level, "town": town, "noise": random.random(rows)})
    table = table.with_columns(
        idle=random.integers(0, 20, rows), y=respond(random, curve(x) + z / 5 + effects[level], table)
    )
    result = srb_cli.fit(table, formula=FORMULA, resamples=200, **options)
    smooths, slope = {each.term: each for each in result.smooths}, result.coefficient("z")
    band = [each.ci_low <= curve(each.x) - curve(x).mean() <= each.ci_high for each in smooths["s(x)"].curve]
    seen = [each for each in result.coefficients if each.term.startswith("g[")][:-1]
    held = [each.ci_low <= effects[int(each.term[2:-1])] <= each.ci_high for each in seen]
    found = [smooths[term].p_value < 0.05 for term in ("s(noise)", "(1 | idle)")]
    return np.mean(band), np.mean(held), slope.ci_low <= 0.2 <= slope.ci_high, *found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--trials", type=int, default=200)
    arguments = parser.parse_args()
    print_header("Design", "Band", "Levels", "Slope", "Idle smooth found", "Idle intercept found")
    missed = []
    for name in arguments.names or CASES:
        percents = 100 * np.mean([trial(seed, *CASES[name]) for seed in range(arguments.trials)], axis=0)
        print_row(name, *(f"{each:.1f}" for each in percents))
        missed += [name] * (not all(LEAST <= each <= MOST for each in percents[:2]))
    if missed:
        raise SystemExit(f"Coverage is outside {LEAST} to {MOST}% for {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
