"""How srb's own time grows: with b, threads, rows, levels and clusters."""

import argparse
import sys
import time
from functools import partial
from statistics import median

from tests.benchmarks.measuring import (
    FOLDER,
    SRB,
    derived,
    fit,
    in_turns,
    measure,
    median_ratio,
    print_header,
    print_row,
    workload,
)

FAMILIES = {
    "wide": ["logistic"],
    "tall": ["logistic"],
    "factors": ["poisson"],
    "claims": ["poisson", "--exposure=years"],
}
PLAIN_LOOP = """
import time, numpy as np
random = np.random.default_rng(0)
operator, pool = random.normal(size=(21, 5_000_000)), random.normal(size=5_000_000)
started = time.perf_counter()
for _ in range(50):
    operator @ pool[random.integers(0, len(pool), len(pool))]
print((time.perf_counter() - started) * 1000 / 50)
"""
# Work that needs neither the interpreter lock nor memory. It shows what a second core is worth at the moment.
PLAIN_THREADS = """
import sys, time, numpy as np
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_limits
square = np.ones((400, 400))
with threadpool_limits(1), ThreadPoolExecutor(int(sys.argv[1])) as pool:
    for count in (4, 60):
        started = time.perf_counter()
        list(pool.map(lambda _: (square @ square)[0, 0], range(count)))
print(time.perf_counter() - started)
"""


def phase(name):
    return lambda run: run.result["timing"][name]


def contrast(what, top, bottom, figure=lambda run: run.seconds, repeats=3, **beside):
    runs = in_turns(repeats, top=top, bottom=bottom, **beside)
    sides = [
        f"{median(map(figure, side)):.2f} s, {median(run.gigabytes for run in side):.2f} GB"
        for side in (runs["top"], runs["bottom"])
    ]
    print_row(what, *sides, f"{median_ratio(runs['top'], runs['bottom'], figure):.2f}")
    return runs


def resampling():
    tall, resample = partial(fit, workload("tall"), "logistic"), phase("resample")
    runs = contrast(
        "Resampling `tall`: RB / gamma 0.8", partial(tall, "--method", "rb"), partial(tall, "--gamma", 0.8), resample, 1
    )
    plain, ours = float(measure(sys.executable, "-c", PLAIN_LOOP).output), resample(runs["top"][0])
    print_row(
        "A plain NumPy loop (50 resamples, times 20) / RB", f"{plain:.2f} s", f"{ours:.2f} s", f"{plain / ours:.2f}"
    )


def threads():
    """These fits are short, so they take many turns."""
    plain = {f"plain{count}": partial(measure, sys.executable, "-c", PLAIN_THREADS, count) for count in (1, 2)}
    for name, family in FAMILIES.items():
        run = partial(fit, workload(name), *family, "--threads")
        what = f"The fit of `{name}`: one thread / two"
        runs = contrast(what, partial(run, 1), partial(run, 2), phase("fit"), 21, **plain)
        ratio = median_ratio(runs["plain1"], runs["plain2"], lambda run: float(run.output))
        print_row("Plain matrix products, in the same turns", "", "", f"{ratio:.2f}")


def pages():
    def run(setting, pause):
        code = f"from srb_cli.cli.main import main; from srb_cli.common import pages; {setting}; main()"
        command = partial(measure, sys.executable, "-c", code, "fit", workload("tall"), "--family", "logistic")
        time.sleep(pause) if pause else command()
        return command()

    for when, pause in {"after four idle seconds": 4, "straight after itself": 0}.items():
        sides = (partial(run, setting, pause) for setting in ("pages.LARGE_BYTES = 2**60", "pass"))
        contrast(f"`tall` {when}: huge pages / small ones", *sides, repeats=5)


def rows():
    runs = [partial(fit, workload("tall", scale), "logistic") for scale in (2, 0.2)]
    contrast("`tall` without start-up: 10,000,000 rows / 1,000,000", *runs, phase("total"))


def levels():
    split = "pl.col('store') + (pl.int_range(pl.len()) % 10).cast(str)"
    code = f"pl.read_parquet(source).with_columns({split}).write_parquet(target, row_group_size=250_000)"
    paths = derived(workload("factors"), "levels.parquet", code), workload("factors")
    contrast("`factors`: 5,000 levels / 500", *(partial(fit, path, "poisson") for path in paths), repeats=1)


def clusters():
    groups = "many=pl.int_range(pl.len()) * 7919 % 1_000_000, few=pl.int_range(pl.len()) % 50"
    code = f"pl.read_parquet(source).with_columns({groups}).write_parquet(target, row_group_size=250_000)"
    run = partial(
        fit, derived(workload("tall"), "clusters.parquet", code), "logistic", "--exclude", "many,few", "--cluster"
    )
    contrast("`tall`: 1,000,000 clusters / 50", partial(run, "many"), partial(run, "few"), repeats=3)


def panels():
    def absorbed(path):
        return partial(fit, path, "linear", "--absorb", "worker,firm,year")

    contrast("`panel`: 2,000,000 rows / 200,000", absorbed(workload("panel")), absorbed(workload("panel", 0.1)))
    merged = "pl.col('worker', 'firm').str.head(6)"
    code = f"pl.read_parquet(source).with_columns({merged}).write_parquet(target, row_group_size=250_000)"
    contrast(
        "`panel`: 220,000 levels / 22,000",
        absorbed(workload("panel")),
        absorbed(derived(workload("panel"), "coarse.parquet", code)),
    )


def prediction():
    fit(workload("tall", 0.2), "logistic", "--save", FOLDER / "model.srb")
    runs = [
        partial(measure, SRB, "predict", FOLDER / "model.srb", workload("tall", scale), "-o", FOLDER / "scored.parquet")
        for scale in (1, 0.2)
    ]
    contrast("`predict` on `tall`: 5,000,000 rows / 1,000,000", *runs, repeats=1)


def main():
    parts = {part.__name__: part for part in (resampling, threads, pages, rows, levels, clusters, panels, prediction)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(parts))
    names = parser.parse_args().names or parts
    print_header("First / second", "First", "Second", "Ratio")
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
