"""`srb models` against one `srb fit`, and against a loop of them, as whole processes."""

import argparse
from functools import partial
from statistics import median

from tests.benchmarks.measuring import SRB, derived, in_turns, measure, median_ratio, print_header, print_row, workload

RESPONSES = [f"y{number}" for number in range(10)]


def with_ten_responses():
    noise = "np.random.default_rng(number).normal(size=len(table))"
    responses = f"{{f'y{{number}}': table['malus'] / 50 + {noise} for number in range(10)}}"
    code = (
        f"table = pl.read_parquet(source).drop('y', 'years'); table.with_columns(**{responses})"
        ".write_parquet(target, row_group_size=250_000)"
    )
    return derived(workload("claims"), "claims-responses.parquet", code)


def cases():
    """By name: the flags of all, those of the one fit, those of the models, and one fit out of the loop."""
    claims = [workload("claims"), "-y", "y", "--family", "poisson", "--exposure", "years"]
    few = ["-x", "age,car_age,malus,log_density,brand,area"]
    # The middle region by its size.
    region = ["--where", "region = 'r000010'", "--exclude", "region"]
    others = ["--exclude", ",".join(RESPONSES[1:])]
    return {
        "22 regions": (claims, [], ["--by", "region"], region),
        "22 regions, without the 300 zones": (claims + few, [], ["--by", "region"], region),
        "10 linear responses": ([with_ten_responses()], ["-y", "y0", *others], ["-y", ",".join(RESPONSES)], None),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="only these rows of the table, from 1")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print_header("Models", "One fit, s", "All models, s", "Times one fit (target: 2)", "Times a loop of fits")
    for number, (name, (shared, one, several, looped)) in enumerate(cases().items(), 1):
        if arguments.numbers and number not in arguments.numbers:
            continue
        commands = {"one": ["fit", *one], "all": ["models", *several], "looped": ["fit", *(looped or one)]}
        runs = in_turns(
            arguments.repeats,
            **{key: partial(measure, SRB, first, *shared, *rest) for key, (first, *rest) in commands.items()},
        )
        seconds = [f"{median(run.seconds for run in runs[key]):.2f}" for key in ("one", "all")]
        ratios = median_ratio(runs["all"], runs["one"]), median_ratio(runs["all"], runs["looped"]) / int(name[:2])
        print_row(name, *seconds, f"{ratios[0]:.1f}", f"{ratios[1]:.2f}")


if __name__ == "__main__":
    main()
