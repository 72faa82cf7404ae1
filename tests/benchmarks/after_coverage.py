"""How often the 95% intervals of effects, totals and new responses hold the truth."""

import argparse
import warnings

import numpy as np
import polars as pl

import srb_cli
from tests.benchmarks.measuring import print_header, print_row

ROWS, FUTURE_ROWS, FIRMS = 1000, 400, 20
FORMULA = "y ~ x * treated + log(size)"


def predictors(random, rows):
    columns = {"x": random.normal(2, 1, rows), "treated": random.choice(["no", "yes"], rows)}
    more = {"size": random.uniform(1, 9, rows), "years": random.uniform(0.3, 2, rows), "firm": np.arange(rows) % FIRMS}
    return pl.DataFrame(columns | more)


def linear_predictor(table, treated=None, shift=0):
    treated = (table["treated"] == "yes").to_numpy() if treated is None else treated
    x = table["x"].to_numpy() + shift
    return -1.2 + 0.3 * x + treated * (0.1 + 0.15 * x) + 0.2 * np.log(table["size"].to_numpy())


def rates(predictor, table):
    return np.exp(predictor) * table["years"].to_numpy()


def tweedie(random, mean, _):
    return random.gamma(random.poisson(np.sqrt(mean) / 0.75), 0.75 * np.sqrt(mean))


def clustered(random, mean, table):
    return mean + random.normal(size=FIRMS)[table["firm"]] * table["x"].to_numpy() / 3 + random.normal(size=len(mean))


# The options, the mean, and a response about it.
CASES = {
    "logistic": (
        {"family": "logistic"},
        lambda each, _: 1 / (1 + np.exp(-each)),
        lambda random, mean, _: random.binomial(1, mean),
    ),
    "overdispersed counts": (
        {"family": "quasipoisson", "exposure": "years"},
        rates,
        lambda random, mean, _: random.poisson(random.gamma(mean, 1)),
    ),
    "gamma": (
        {"family": "gamma", "link": "log"},
        lambda each, _: np.exp(each),
        lambda random, mean, _: random.gamma(2, mean / 2),
    ),
    "tweedie": ({"family": "tweedie", "power": 1.5}, lambda each, _: np.exp(each), tweedie),
    "linear, 20 clusters": ({"cluster": "firm"}, lambda each, _: each, clustered),
}


def trial(case, seed):
    options, mean, draw = CASES[case]
    random = np.random.default_rng([seed, list(CASES).index(case)])
    table, future = predictors(random, ROWS), predictors(random, FUTURE_ROWS)
    means, coming = (mean(linear_predictor(each), each) for each in (table, future))
    result = srb_cli.fit(
        table.with_columns(y=draw(random, means, table)), formula=FORMULA, seed=seed, threads=1, **options
    )

    def change(first, second):
        return (mean(linear_predictor(table, **first), table) - mean(linear_predictor(table, **second), table)).mean()

    truths = [change({"shift": 5e-6}, {"shift": -5e-6}) / 1e-5, change({"treated": 1}, {"treated": 0})]
    found = srb_cli.effects(result, table, of="x,treated", threads=1).effects
    held = [each.ci_low <= truth <= each.ci_high for each, truth in zip(found, truths, strict=True)]
    responses = draw(random, coming, future)
    for total, interval, truth in (
        (True, "mean", coming.sum()),
        (True, "response", responses.sum()),
        (False, "response", responses),
    ):
        ends = srb_cli.predict(result, future, total=total, interval=interval, threads=1)
        held.append(np.mean((ends["ci_low"].to_numpy() <= truth) & (truth <= ends["ci_high"].to_numpy())))
    return held


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--datasets", type=int, default=2000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_header("Model", "Slope", "Contrast", "A total's mean", "A total's response", "A row's response")
    for name in given.cases:
        shares = np.mean([trial(name, seed) for seed in range(given.datasets)], axis=0)
        print_row(name, *(f"{100 * share:.1f}" for share in shares))
