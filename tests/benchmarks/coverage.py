"""How often 95% intervals hold the truth, over many simulated data sets of each design."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import polars as pl
from scipy.special import expit

import srb_cli
from srb_cli.common.resources import available_threads
from tests.benchmarks.measuring import print_header, print_row

# Each design gives its columns, and the true coefficients of the terms that are judged.


def sorted_rows(random):
    age, income = np.sort(random.uniform(20, 80, 10_000)), random.gamma(9, 5, 10_000)
    return {"age": age, "income": income, "y": 1 + 0.02 * age + random.chisquare(1, 10_000) - 1}, {"age": 0.02}


def logistic(intercept, slope, rows, random):
    x = random.normal(size=rows)
    return {"x": x, "y": random.random(rows) < expit(intercept + slope * x)}, {"(Intercept)": intercept, "x": slope}


def overdispersed(random):
    x = random.normal(size=10_000)
    return {"x": x, "y": random.poisson(random.gamma(np.exp(0.5 + 0.3 * x) / 2, 2))}, {"x": 0.3}


def exposures(random):
    x, years = random.normal(size=10_000), 10 ** random.uniform(-4, 2, 10_000)
    return {"x": x, "years": years, "y": random.poisson(years * np.exp(-1 + 0.3 * x))}, {"(Intercept)": -1, "x": 0.3}


def losses(random):
    """Compound Poisson and gamma, with the power 1.5; 7% of the rows have a claim."""
    x, years = random.normal(size=20_000), random.uniform(0.003, 1.4, 20_000).clip(max=1)
    root = np.exp((5 + 0.3 * x) / 2)
    y = random.gamma(random.poisson(years * root / 100), 100 * root) / years
    return {"x": x, "years": years, "y": y}, {"(Intercept)": 5, "x": 0.3}


def thin_level(random):
    x, rare = random.normal(size=1500), np.arange(1500) < 6
    return {"x": x, "rare": rare * 1, "y": np.exp(1 + 0.3 * x + 0.5 * rare) * random.gamma(1, 1, 1500)}, {"rare": 0.5}


def clusters(count, treated, uneven, random):
    sizes = np.ceil(40 * random.lognormal(-0.5, 1, count)).astype(int) if uneven else np.full(count, 40)
    group = np.repeat(np.arange(count), sizes)
    x, y = random.normal(size=len(group)), random.normal(0, 0.5, count)[group] + random.normal(size=len(group))
    return {"x": x, "treated": (group < treated) * 1, "group": group, "y": y + x}, {"treated": 0}


def leverage(random):
    x = random.lognormal(size=200)
    return {"x": x, "y": 1 + x + x * random.normal(size=200)}, {"x": 1}


def few_rows(random):
    x = random.normal(size=(4, 14))
    return {f"x{place}": each for place, each in enumerate(x)} | {"y": x[0] + random.normal(size=14)}, {"x0": 1}


def many_terms(random):
    x = random.normal(size=(100, 1000))
    columns = {f"x{place}": each for place, each in enumerate(x)}
    return columns | {"y": random.random(1000) < expit(x[:5].sum(axis=0))}, {f"x{place}": 1 for place in range(5)}


def workers_and_firms(random):
    worker = random.integers(0, 3000, 15_000)
    firm = np.where(random.random(15_000) < 0.6, worker // 2, random.integers(0, 1500, 15_000))
    effects = random.normal(size=3000)[worker] + random.normal(size=1500)[firm]
    x = effects / 2 + random.normal(size=15_000)
    return {"x": x, "worker": worker, "firm": firm, "y": x + effects + random.normal(size=15_000)}, {"x": 1}


def firms_and_years(random):
    firm, year = np.divmod(np.arange(1000), 20)
    x, error = (random.normal(size=50)[firm] + random.normal(size=20)[year] + random.normal(size=1000) for _ in "xe")
    return {"x": x, "firm": firm, "year": year, "y": x + error}, {"x": 1}


def short_panel(family, random):
    worker = np.repeat(np.arange(500), 3)
    effects = random.normal(0, 0.5, 500)[worker]
    mean = np.exp(1.5 + 0.3 * (x := effects + random.normal(size=1500)) + effects) * random.gamma(1.5, 1 / 1.5, 1500)
    return {"x": x, "worker": worker, "y": mean if family == "gamma" else random.poisson(mean)}, {"x": 0.3}


def crossed_panel(shared_deviation, random):
    worker, firm = np.repeat(np.arange(1500), 2), random.integers(0, 100, 3000)
    x, error = (random.normal(0, scale, 100)[firm] + random.normal(size=3000) for scale in (shared_deviation, 0.5))
    return {"x": x, "worker": worker, "firm": firm, "y": x + random.normal(size=1500)[worker] + error}, {"x": 1}


GAMMA_PANEL = {"family": "gamma", "link": "log", "absorb": "worker"}
COUNT_PANEL, CROSSED = {"family": "negative-binomial", "absorb": "worker"}, {"absorb": "worker", "cluster": "firm"}
LOGISTIC, CLUSTER = {"family": "logistic"}, {"cluster": "group"}
DESIGNS = {
    "Linear, skewed errors, 10,000 sorted rows": (sorted_rows, {}),
    "The same, `--fold paper --gamma 0.8`": (sorted_rows, {"fold": "paper", "gamma": 0.8}),
    "Logistic, logit -8 + 4x, 20,000 rows": (partial(logistic, -8, 4, 20_000), LOGISTIC),
    "Logistic, 0.2% events, 50,000 rows": (partial(logistic, -6.7, 1, 50_000), LOGISTIC),
    "Poisson, three times the variance": (overdispersed, {"family": "poisson"}),
    "Poisson, exposures over six orders of magnitude": (exposures, {"family": "poisson", "exposure": "years"}),
    "Tweedie losses, 7% with a claim": (losses, {"family": "tweedie", "power": 1.5, "weights": "years"}),
    "Gamma, a level of 6 rows among 1,500": (thin_level, {"family": "gamma", "link": "log"}),
    "Linear, 14 rows and 5 terms": (few_rows, {}),
    "Logistic, 1,000 rows and 100 terms": (many_terms, LOGISTIC),
    "The same, `--firth`": (many_terms, LOGISTIC | {"firth": True}),
    "200 rows, lognormal x, errors that grow with x, `--robust`": (leverage, {"robust": True}),
    "500 clusters, `--cluster`": (partial(clusters, 500, 250, False), CLUSTER),
    "10 even clusters": (partial(clusters, 10, 5, False), CLUSTER),
    "20 uneven clusters": (partial(clusters, 20, 10, True), CLUSTER),
    "50 uneven clusters, 6 of them treated": (partial(clusters, 50, 6, True), CLUSTER),
    "3,000 workers and 1,500 firms, `--absorb`": (workers_and_firms, {"absorb": "worker,firm"}),
    "Gamma, 500 absorbed levels of 3 rows": (partial(short_panel, "gamma"), GAMMA_PANEL),
    "The same gamma panel, `--cluster`": (partial(short_panel, "gamma"), GAMMA_PANEL | {"cluster": "worker"}),
    "Negative binomial, 500 absorbed levels of 3 rows": (partial(short_panel, "count"), COUNT_PANEL),
    "The same count panel, `--cluster`": (partial(short_panel, "count"), COUNT_PANEL | {"cluster": "worker"}),
    "1,500 absorbed levels of 2 rows that cross 100 clusters": (partial(crossed_panel, 0), CROSSED),
    "The same, where x too is alike within a cluster": (partial(crossed_panel, 0.5), CROSSED),
    "The same, with the clusters absorbed too": (partial(crossed_panel, 0.5), CROSSED | {"absorb": "worker,firm"}),
    "50 firms by 20 years, `--cluster` twice": (firms_and_years, {"cluster": ["firm", "year"]}),
}


def trial(name, seed):
    draw, options = DESIGNS[name]
    columns, truth = draw(np.random.default_rng(seed))
    result = srb_cli.fit(pl.DataFrame(columns), seed=seed, threads=1, **options)
    judged = [(each, truth[each.term]) for each in result.coefficients if each.term in truth]
    outcomes = [
        (abs(each.estimate - true) <= 1.96 * each.model_std_error, each.ci_high < true, each.ci_low > true)
        for each, true in judged
    ]
    wald, low, high = np.mean(outcomes, axis=0)
    widening = np.mean([(each.guard_ratio or 1) - 1 for each, _ in judged])
    return wald, 1 - low - high, low, high, bool(result.warnings), widening


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("words", nargs="*", help="Only the designs whose names hold one of these.")
    arguments = parser.parse_args()
    print_header("Design", "Wald", "srb", "Too low", "Too high", "Warned", "Wider than pooled")
    with ProcessPoolExecutor(available_threads(), get_context("spawn")) as executor:
        for name in DESIGNS:
            if not arguments.words or any(word in name for word in arguments.words):
                trials = list(executor.map(partial(trial, name), range(arguments.datasets), chunksize=10))
                print_row(name, *(f"{100 * share:.1f}" for share in np.mean(trials, axis=0)))


if __name__ == "__main__":
    main()
