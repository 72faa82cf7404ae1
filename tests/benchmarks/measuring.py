"""What the benchmarks share: timing whole processes, making the tables, printing Markdown."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / ".bench"
SRB = str(Path(sys.executable).with_name("srb"))
# Where these are set, they hold OpenBLAS to older kernels.
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if name not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
}
# Seconds before each run. A virtual machine may hand freed memory back to its host after a moment, and is then slow to
# get it again. A pause puts all tools in that state; without one, a tool that starts quickly escapes it.
PAUSE = float(os.environ.get("PAUSE", 0))

COVERTYPE_MEASURES = [
    "Elevation", "Aspect", "Slope", "Horizontal_Distance_To_Hydrology", "Vertical_Distance_To_Hydrology",
    "Horizontal_Distance_To_Roadways", "Hillshade_9am", "Hillshade_Noon", "Hillshade_3pm",
    "Horizontal_Distance_To_Fire_Points",
]  # fmt: skip


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    output: str

    @property
    def result(self):
        return json.loads(self.output)


def _guard_memory(process):
    """Stops a process before it takes the machine down with it."""
    with suppress(OSError):
        while int(Path(f"/proc/{process}/statm").read_text().split()[1]) < 0.65 * os.sysconf("SC_PHYS_PAGES"):
            time.sleep(0.1)
        os.kill(process, signal.SIGKILL)


def measure(*command):
    """From start to printed result. Keep this process small: a child's peak memory starts from its parent's."""
    time.sleep(PAUSE)
    with tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=subprocess.PIPE, stderr=errors, text=True, env=ENVIRONMENT
        )
        threading.Thread(target=_guard_memory, args=[process.pid], daemon=True).start()
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status == signal.SIGKILL:
            raise MemoryError
        if status:
            errors.seek(0)
            raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{errors.read()[-2000:]}")
    return Run(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, output)


def fit(path, family, *flags):
    return measure(SRB, "fit", path, "--family", family, "--format", "json", *flags)


def in_turns(repeats, **commands):
    """Each command's runs. They take turns, so that a slow spell of the machine falls on all alike."""
    rounds = [{name: command() for name, command in commands.items()} for _ in range(repeats)]
    return {name: [each[name] for each in rounds] for name in commands}


def median_ratio(tops, bottoms, figure=lambda run: run.seconds):
    return median(figure(top) / figure(bottom) for top, bottom in zip(tops, bottoms, strict=True))


def largest_gap(first, second):
    """Between two results' estimates, standard errors and interval ends, in standard errors."""
    return max(
        abs(one[field] - other[field]) / one["std_error"]
        for one, other in zip(first["coefficients"], second["coefficients"], strict=True)
        for field in ("estimate", "std_error", "ci_low", "ci_high")
    )


def workload(name, scale=1.0):
    path = FOLDER / f"scale-{scale:g}" / f"{name}.parquet"
    if not path.exists():
        partial = FOLDER / "partial"
        measure(sys.executable, Path(__file__).with_name("workloads.py"), partial, name, "--scale", scale)
        path.parent.mkdir(exist_ok=True)
        (partial / path.name).rename(path)
    return path


def derived(source, name, code):
    """A file made from another by a line of Python with `source` and `target`, in a process of its own."""
    path = source.with_name(name)
    if not path.exists():
        preamble = "import sys, numpy as np, polars as pl, pyarrow.parquet as pq; source, target = sys.argv[1:]; "
        measure(sys.executable, "-c", preamble + code, source, FOLDER / "partial.tmp")
        (FOLDER / "partial.tmp").rename(path)
    return path


def as_csv(source):
    return derived(source, source.stem + ".csv", "pl.scan_parquet(source).sink_csv(target)")


def covertype_table(path):
    """UCI's file has no header, so it is copied to Parquet under the names in its description."""
    if str(path).endswith(".parquet"):
        return path
    names = [*COVERTYPE_MEASURES, *(f"Wilderness_Area{each}" for each in range(1, 5))]
    names += [*(f"Soil_Type{each}" for each in range(1, 41)), "Cover_Type"]
    FOLDER.mkdir(exist_ok=True)
    code = f"pl.read_csv({str(path)!r}, has_header=False, new_columns={names}).write_parquet(target)"
    return derived(FOLDER / "covertype", "covertype.parquet", code)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
