"""Tables larger than the memory budget, and a Dask cluster. Needs about 30 GB of disk."""

import argparse
import sys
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
    measure,
    median_ratio,
    print_header,
    print_row,
    workload,
)
from tests.cluster import cluster

ONE_GROUP = "pq.write_table(pq.read_table(source), target, row_group_size=10**9)"

# What the system alone takes to read a file and write so many bytes of scratch, on two threads.
PLAIN_COPY = """
import os, sys, tempfile, time
from concurrent.futures import ThreadPoolExecutor
path, folder, size, step = sys.argv[1], sys.argv[2], int(sys.argv[3]), 2**25
def copy(starts):
    buffer = bytearray(step)
    with open(path, "rb", 0) as source:
        for start in starts:
            source.seek(start), source.readinto(buffer)
            with open(f"{scratch}/{start}", "wb", 0) as target:
                target.write(memoryview(buffer)[: step * size // os.path.getsize(path)])
with tempfile.TemporaryDirectory(dir=folder) as scratch, ThreadPoolExecutor(2) as pool:
    started, starts = time.perf_counter(), range(0, os.path.getsize(path), step)
    list(pool.map(copy, [starts[::2], starts[1::2]]))
    print(time.perf_counter() - started)
"""
# What Dask alone takes: its import, a connection, and so many passes that do nothing.
EMPTY_PASSES = """
import sys, time, numpy
started = time.perf_counter()
import distributed
with distributed.Client(sys.argv[1], set_as_default=False) as client:
    for _ in range(int(sys.argv[2])):
        for future in client.map(abs, [0, 1], pure=False):
            future.result()
    print(time.perf_counter() - started)
"""
# A row of `tall` as stored, the rows that --memory 1GB keeps, and the passes of a fit.
ROW_BYTES, KEPT_BYTES, PASSES = 161, 7 * 10**8, 15


def time_a_row(run):
    return run.result["timing"]["total"] / run.result["data"]["rows_used"]


def out_of_core(repeats=3):
    ratios = "Time a row, against in memory", "A plain copy, likewise"
    print_header("Table", "Rows", "File GB", "Seconds", "Peak GB", *ratios, "Gap, in SE")
    tall = workload("tall", 2)
    tables = {
        "Parquet": workload("tall", 10),
        "CSV": as_csv(tall),
        "Parquet, one row group": derived(tall, "one-group.parquet", ONE_GROUP),
    }
    for name, path in tables.items():
        # The largest table is set against a tenth of itself, so that the benchmark needs no large machine.
        resident, rows = (path, 10**7) if path.parent == tall.parent else (workload("tall"), 5 * 10**7)
        scratch = ROW_BYTES * rows - KEPT_BYTES
        runs = in_turns(
            repeats,
            streamed=partial(fit, path, "logistic", "--memory", "1GB", "--scratch", FOLDER),
            resident=partial(fit, resident, "logistic"),
            copy=partial(measure, sys.executable, "-c", PLAIN_COPY, path, FOLDER, scratch),
        )
        first, seconds = runs["streamed"][0].result, median(run.seconds for run in runs["streamed"])
        pairs = zip(runs["copy"], runs["resident"], strict=True)
        print_row(
            name,
            f"{first['data']['rows_used']:,}",
            f"{path.stat().st_size / 1e9:.1f}",
            f"{seconds:.1f}",
            f"{max(run.gigabytes for run in runs['streamed']):.2f}",
            f"{median_ratio(runs['streamed'], runs['resident'], time_a_row):.2f}",
            f"{median(float(copy.output) / rows / time_a_row(own) for copy, own in pairs):.2f}",
            f"{largest_gap(first, runs['resident'][0].result):.0e}" if resident == path else "",
        )


def on_dask():
    with cluster(2) as (address, workers):
        empty = partial(measure, sys.executable, "-c", EMPTY_PASSES, address, PASSES)
        found = {}
        for scale in (4, 1):
            local = partial(fit, workload("tall", scale), "logistic", "--threads", 2)
            remote = partial(local, "--scheduler", address)
            remote()
            found[scale] = runs = in_turns(5, remote=remote, local=local, empty=empty)
        threading.Timer(0.6 * median(run.seconds for run in runs["remote"]), workers[0].kill).start()
        runs["killed"] = [remote()]
        assert workers[0].poll() is not None, "the run ended before the worker was killed"
    ratios = "Times the local run", "Dask's fixed cost, likewise"
    print_header("`tall` on two workers", "Seconds", *ratios, "Client's peak GB", "Gap, in SE")
    for name, scale, key in [
        ("5,000,000 rows", 1, "remote"),
        ("5,000,000 rows, one worker killed", 1, "killed"),
        ("20,000,000 rows", 4, "remote"),
    ]:
        own, local = found[scale][key], found[scale]["local"]
        print_row(
            name,
            f"{median(run.seconds for run in own):.2f}",
            f"{median_ratio(own, local[-len(own) :]):.2f}",
            f"{median(float(run.output) for run in found[scale]['empty']) / median(run.seconds for run in local):.2f}",
            f"{own[0].gigabytes:.2f}",
            f"{largest_gap(own[0].result, local[0].result):.0e}",
        )


def main():
    parts = {part.__name__: part for part in (out_of_core, on_dask)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().names or parts:
        parts[name]()


if __name__ == "__main__":
    main()
