"""What each flag, and each flaw in the data, costs beside the plain run."""

import argparse
from functools import partial

from tests.benchmarks.measuring import derived, fit, in_turns, median_ratio, print_header, print_row, workload

ROW = "pl.int_range(pl.len())"
GROUPS = f"with_columns(few={ROW} % 50, many={ROW} * 7919 % 100_000)"
CLAIMS = "y ~ log(age) + car_age + malus + log_density + zone + region + brand + area"
# The family and flags of the plain run, a number column, and the model as a formula.
TABLES = {
    "tall": (["logistic"], "x0", "y ~ log(x0 + 99) + " + " + ".join(f"x{place}" for place in range(1, 20))),
    "claims": (["poisson", "--exposure=years"], "age", CLAIMS),
}


def changed_table(name, suffix, change):
    """A workload after a call of polars, which is given as text."""
    code = f"pq.write_table(pl.read_parquet(source).{change}.to_arrow(), target, row_group_size=250_000)"
    return derived(workload(name), f"{name}-{suffix}.parquet", code)


def variants(name):
    """By name, a function that makes the variant's command."""
    (family, *flags), number, formula = TABLES[name]

    def changed(suffix, change, *more):
        return partial(fit, changed_table(name, suffix, change), family, *flags, *more)

    def flagged(*more, family=family):
        return partial(fit, workload(name), family, *flags, *more)

    level = f"pl.when((pl.col('y') == 0) & ({ROW} % 1000 == 0)).then(pl.lit('rare')).otherwise(pl.lit('common'))"
    found = {
        "plain": flagged,
        "`--robust`": partial(flagged, "--robust"),
        "`--cluster`, 50 clusters": partial(changed, "groups", GROUPS, "--cluster=few", "--exclude=many"),
        "`--cluster`, 100,000": partial(changed, "groups", GROUPS, "--cluster=many", "--exclude=few"),
        "A formula": partial(flagged, "--formula", formula),
        "`--where`": partial(flagged, "--where", f"{number} > {20 if name == 'claims' else -2}"),
        "A separated level": partial(changed, "separated", f"with_columns(level={level})"),
        "An aliased column": partial(changed, "aliased", f"with_columns(copy=2 * pl.col('{number}'))"),
        "1% missing values": partial(changed, "missing", f"with_columns(pl.when({ROW} % 100 > 0).then('{number}'))"),
        "Sorted rows": partial(changed, "sorted", f"sort('y', '{'zone' if name == 'claims' else number}')"),
        "Negative binomial": partial(flagged, family="negative-binomial"),
    }  # fmt: skip
    if name == "tall":
        return found | {"Probit": partial(flagged, family="probit")}
    binary = changed_table(name, "binary", "with_columns(pl.col('y').clip(0, 1)).drop('years')")
    return found | {"Probit": lambda: partial(fit, binary, "probit")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats, ratios = parser.parse_args().repeats, {}
    for name in TABLES:
        runs = in_turns(repeats, **{label: make() for label, make in variants(name).items()})
        ratios[name] = {label: median_ratio(own, runs["plain"]) for label, own in runs.items() if label != "plain"}
    print_header("Times the plain run", *(f"`{name}`" for name in TABLES))
    for label in ratios["tall"]:
        print_row(label, *(f"{ratios[name][label]:.2f}" for name in TABLES))


if __name__ == "__main__":
    main()
