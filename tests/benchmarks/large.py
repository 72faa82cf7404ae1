"""Tables larger than the memory budget, and a Dask cluster. Needs about 30 GB of disk."""

import argparse
import threading
from functools import partial
from statistics import median

from tests.benchmarks.measuring import (
    FOLDER,
    as_csv,
    derived,
    fit,
    in_turns,
    largest_gap,
    median_ratio,
    print_header,
    print_row,
    workload,
)
from tests.cluster import cluster

ONE_GROUP = "pq.write_table(pq.read_table(source), target, row_group_size=10**9)"


def time_a_row(run):
    return run.result["timing"]["total"] / run.result["data"]["rows_used"]


def out_of_core(repeats=1):
    print_header("Table", "Rows", "File GB", "Seconds", "Peak GB", "Time a row, against in memory", "Gap, in SE")
    tall = workload("tall", 2)
    tables = {
        "Parquet": workload("tall", 10),
        "CSV": as_csv(tall),
        "Parquet, one row group": derived(tall, "one-group.parquet", ONE_GROUP),
    }
    for name, path in tables.items():
        # The largest table is set against a tenth of itself, so that the benchmark needs no large machine.
        resident = path if path.parent == tall.parent else workload("tall")
        runs = in_turns(
            repeats,
            streamed=partial(fit, path, "logistic", "--memory", "1GB", "--scratch", FOLDER),
            resident=partial(fit, resident, "logistic"),
        )
        first, seconds = runs["streamed"][0].result, median(run.seconds for run in runs["streamed"])
        print_row(
            name,
            f"{first['data']['rows_used']:,}",
            f"{path.stat().st_size / 1e9:.1f}",
            f"{seconds:.1f}",
            f"{max(run.gigabytes for run in runs['streamed']):.2f}",
            f"{median_ratio(*runs.values(), time_a_row):.2f}",
            f"{largest_gap(first, runs['resident'][0].result):.0e}" if resident == path else "",
        )


def on_dask():
    local = partial(fit, workload("tall"), "logistic", "--threads", 2)
    with cluster(2) as (address, workers):
        remote = partial(local, "--scheduler", address)
        remote()
        runs = in_turns(5, remote=remote, local=local)
        threading.Timer(0.6 * median(run.seconds for run in runs["remote"]), workers[0].kill).start()
        runs["killed"] = [remote()]
        assert workers[0].poll() is not None, "the run ended before the worker was killed"
    print_header("`tall` on", "Seconds", "Times the local run", "Client's peak GB", "Gap, in SE")
    for name, key in {
        "two local threads": "local",
        "two workers": "remote",
        "two workers, one killed": "killed",
    }.items():
        own = runs[key]
        print_row(
            name,
            f"{median(run.seconds for run in own):.2f}",
            f"{median_ratio(own, runs['local'][-len(own) :]):.2f}",
            f"{own[0].gigabytes:.2f}",
            f"{largest_gap(own[0].result, runs['local'][0].result):.0e}",
        )


def main():
    parts = {part.__name__: part for part in (out_of_core, on_dask)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().names or parts:
        parts[name]()


if __name__ == "__main__":
    main()
