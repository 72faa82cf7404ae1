"""An instrumented model on the table `panel`, against fixest, as whole processes side by side."""

import argparse
from functools import partial
from statistics import median

from tests.benchmarks.measuring import derived, fit, in_turns, measure, median_ratio, print_header, print_row, workload
from tests.benchmarks.speed import AGREEMENT, PEER_R

FORMULA = "y ~ x1 | worker + firm + year | d ~ z"
INSTRUMENTED = """
table = pl.read_parquet(source)
z, shock = np.random.default_rng(0).normal(size=(2, len(table)))
table = table.with_columns(z=z, d=pl.col("x0") + z / 2 + shock, y=pl.col("y") + z / 2 + 2 * shock)
table.drop("x0").write_parquet(target, row_group_size=250_000)
"""
FIXEST = f"""
suppressMessages(library(fixest)); setFixest_nthreads(0)
table <- nanoparquet::read_parquet(commandArgs(trailingOnly = TRUE))
cat(coef(feols({FORMULA}, table, vcov = "iid", lean = TRUE, notes = FALSE))["fit_d"])
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    path = derived(workload("panel"), "panel-instrumented.parquet", INSTRUMENTED)
    runs = in_turns(
        parser.parse_args().repeats,
        srb=partial(fit, path, "linear", "--formula", FORMULA),
        fixest=partial(measure, PEER_R, "-e", FIXEST, path),
    )
    print_header("Table", "Tool", "Seconds", "Times srb's", "Peak GB")
    for tool, own in runs.items():
        seconds, memory = (median(getattr(run, name) for run in own) for name in ("seconds", "gigabytes"))
        print_row(
            "panel, instrumented", tool, f"{seconds:.2f}", f"{median_ratio(own, runs['srb']):.2f}", f"{memory:.2f}"
        )
    ours = runs["srb"][0].result["coefficients"][-1]
    if abs(ours["estimate"] - runs["fixest"][0].result) > AGREEMENT * ours["std_error"]:
        raise SystemExit(f"The estimates differ by more than {AGREEMENT} standard errors.")
