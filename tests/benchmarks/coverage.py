"""How often 95% intervals hold the truth, and how often a 5% test rejects it, over many simulated data sets."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import polars as pl
from scipy.stats import chi2, norm

import srb_cli
from srb_cli.common.resources import available_threads
from tests.benchmarks.measuring import print_header, print_row
from tests.support import column, warning_codes

# The rows, the family, the flag that suits the data, and the number of clusters.
SCENARIOS = {
    "Linear, skewed errors": (10_000, "linear", {}, 0),
    "Logistic, 1% events": (20_000, "logistic", {}, 0),
    "Overdispersed Poisson": (10_000, "poisson", {}, 0),
    "Unequal variances": (10_000, "linear", {"robust": True}, 0),
    "500 clusters": (10_000, "linear", {"cluster": "group"}, 500),
    "20 clusters": (2000, "linear", {"cluster": "group"}, 20),
}
SLOPES = np.array([0.02, 0.0, 0.0])
INTERCEPTS = {"linear": 1.0, "logistic": -5.6, "poisson": -0.5}
METHODS = {"RB": {"method": "rb"}, "Paper's fold, gamma 0.8": {"fold": "paper", "gamma": 0.8}, "Default": {}}


def draw(random, rows, family, flag, clusters):
    """Sorted by age, with no column centred. In clustered data, income and half the error belong to the cluster."""
    group = np.arange(rows) * (clusters or rows) // rows
    age, income = np.sort(random.uniform(20, 80, rows)), random.gamma(9, 5, clusters or rows)[group]
    matrix = np.column_stack([np.ones(rows), age, income, random.random(rows) < 0.3])
    predictor = matrix @ [INTERCEPTS[family], *SLOPES]
    if family == "logistic":
        response = random.random(rows) < 1 / (1 + np.exp(-predictor))
    elif family == "poisson":
        # The variance is three times the mean.
        response = random.poisson(random.gamma(np.exp(predictor) / 2, 2))
    elif clusters:
        response = predictor + random.normal(size=clusters)[group] + random.normal(size=rows)
    else:
        response = predictor + (
            np.exp(income / 25) * random.normal(size=rows) if flag else random.chisquare(1, rows) - 1
        )
    return matrix, pl.DataFrame(matrix[:, 1:], ["age", "income", "treated"]).with_columns(group=group, y=response)


def wald(result, matrix, truth, family):
    """As `summary.glm` would have it, with Bonferroni's bound for all terms at once."""
    estimates = column(result)
    odds = np.exp(matrix @ estimates) if family != "linear" else np.ones(len(matrix))
    weights = odds / (1 + odds) ** 2 if family == "logistic" else odds
    covariance = result.model.dispersion * np.linalg.inv((matrix.T * weights) @ matrix)
    scores = np.abs(estimates - truth) / column(result, "model_std_error")
    statistic = estimates[2:] @ np.linalg.solve(covariance[2:, 2:], estimates[2:])
    return [*(scores < norm.isf(0.025)), scores.max() < norm.isf(0.025 / len(truth)), statistic > chi2.isf(0.05, 2), 0]


def outcomes(result, truth):
    covered = (column(result, "ci_low") <= truth) & (truth <= column(result, "ci_high"))
    # What --simultaneous does, without a second run.
    together = np.abs((column(result) - truth) / column(result, "analytic_std_error")).max() <= result.roots[0].quantile
    return [*covered, together, result.tests[0].p_value <= 0.05, "unequal_variances" in warning_codes(result)]


def trial(name, seed):
    _, family, flag, _ = SCENARIOS[name]
    matrix, frame = draw(np.random.default_rng([list(SCENARIOS).index(name), seed]), *SCENARIOS[name])
    truth = np.array([INTERCEPTS[family], *SLOPES])
    fit = partial(
        srb_cli.fit, frame, family=family, exclude="group", roots="max-t", tests="income, treated", seed=seed, threads=1
    )
    results = {method: fit(**options, **flag) for method, options in METHODS.items()}
    results |= {"Default, without the flag": fit()} if flag else {}
    found = {method: outcomes(result, truth) for method, result in results.items()}
    return {"Wald": wald(results["Default"], matrix, truth, family)} | found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000)
    seeds = range(parser.parse_args().datasets)
    print_header("Data", "Method", "Intercept", "age", "income", "treated", "All at once", "Test rejects", "Warned")
    with ProcessPoolExecutor(available_threads(), get_context("spawn")) as executor:
        for name, (_, _, flag, _) in SCENARIOS.items():
            trials = list(executor.map(partial(trial, name), seeds, chunksize=10))
            title = name + "".join(f", `--{each}`" for each in flag)
            for method in trials[0]:
                shares = [f"{100 * share:.1f}" for share in np.mean([each[method] for each in trials], axis=0)]
                print_row(title * (method == "Wald"), method, *shares[:-1], shares[-1] * (method != "Wald"))


if __name__ == "__main__":
    main()
