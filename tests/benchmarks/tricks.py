"""What each trick for speed gains, as a fraction of a one-thread run without the routines in C.

A gain of a few percent is lost in the noise of a whole run. So each run times the functions that hold the tricks, once
as they are and once with the plain way in their place.
"""

import json
import sys
import time
from collections import Counter
from dataclasses import dataclass
from importlib import import_module

from tests.benchmarks.cliffs import GROUPS, changed_table
from tests.benchmarks.measuring import ROOT, measure, print_header, print_row, workload

TABLES = {
    "wide": ["--family=logistic"],
    "tall": ["--family=logistic"],
    "factors": ["--family=poisson"],
    "claims": ["--family=poisson", "--exposure=years"],
    "clusters": ["--family=poisson", "--exposure=years", "--cluster=few", "--exclude=many"],
    "flights": ["--family=logistic", "-y", "late", "-x", "distance,hour,carrier,origin"],
}
# The leverages use the kernels, so the two are taken out in different runs.
ROUNDS = [[], ["structure", "kernels", "Parquet"], ["float32", "small leverages", "Student's t"]]


def frozen(cls):
    """Only the cost of making the class is wanted. Some structures set a field in `__post_init__`."""
    dataclass(cls, frozen=True, eq=False)
    del cls.__setattr__
    return cls


def one_run(without, arguments):
    seconds, depth = Counter(), Counter()

    def watch(trick, module, path, plain=None):
        *owners, name = path.split(".")
        owner = import_module(f"srb_cli.{module}")
        owner = getattr(owner, owners[0]) if owners else owner
        function = plain if plain and trick in without else getattr(owner, name)

        def timed(*given, **keywords):
            depth[trick] += 1
            started = time.process_time()
            try:
                return function(*given, **keywords)
            finally:
                depth[trick] -= 1
                seconds[trick] += 0 if depth[trick] else time.process_time() - started

        setattr(owner, name, timed)

    watch("structure", "common.classes", "structure", frozen)
    from srb_cli.cli import main, session

    session._configure_libraries(1)
    import numpy as np

    watch("kernels", "linalg.kernels", "contract", lambda left, right: left @ right.T)
    watch("kernels", "linalg.kernels", "transform", lambda mixing, columns, out: np.matmul(mixing, columns, out=out))
    watch("Parquet", "tables.formats.parquet", "ParquetPiece.read")
    watch("float32", "covariance.bread", "Bread.fitted")
    watch("float32", "covariance.robust", "RobustScores.meat")
    for function in ("to_student", "to_normal"):
        watch("Student's t", "inference.small_sample.student", function)
    for method in ("_whiten", "_parts"):
        watch("small leverages", "inference.small_sample.cluster_units", f"ClusterUnits.{method}")
    watch("corrections", "inference.small_sample.sample", "Sampling.take")
    watch("corrections", "inference.uncertainty", "Uncertainty.margins")
    if "Parquet" in without:
        import_module("srb_cli.tables.formats.parquet").ParquetPiece._read_plain = lambda *_: {}
    if "float32" in without:
        import_module("srb_cli.covariance.single_precision").LARGEST_PRODUCT = 0
    if "small leverages" in without:
        import_module("srb_cli.inference.small_sample.cluster_units").MANY_TERMS = sys.maxsize
    if "Student's t" in without:
        import_module("srb_cli.inference.small_sample.student_tail").MOST_VALUES = 0
    assert main.run(["fit", *arguments, "--threads=1", "--quiet", "-o", "/dev/null"]) == 0
    print(json.dumps(seconds | {"all": time.process_time()}))


def main():
    gains = {}
    paths = {"flights": ROOT / "sample_data/flights.parquet", "clusters": changed_table("claims", "groups", GROUPS)}
    for name, flags in TABLES.items():
        path = paths.get(name) or workload(name)
        command = "env", "SRB_PURE_PYTHON=1", sys.executable, "-m", "tests.benchmarks.tricks"
        turns = [[measure(*command, ",".join(each), path, *flags).result for each in ROUNDS] for _ in range(5)]
        usual, *others = (
            {key: min(run.get(key, 0) for run in runs) for key in runs[0]} for runs in zip(*turns, strict=True)
        )
        for tricks, plain in zip(ROUNDS[1:], others, strict=True):
            for trick in tricks:
                gains.setdefault(trick, []).append((plain.get(trick, 0) - usual.get(trick, 0)) / usual["all"])
        gains.setdefault("The cost of the small-sample corrections", []).append(usual["corrections"] / usual["all"])
    print_header("Percent of a run", *TABLES)
    for trick, fractions in gains.items():
        print_row(trick, *(f"{100 * fraction:.1f}" for fraction in fractions))


if __name__ == "__main__":
    one_run(sys.argv[1].split(","), sys.argv[2:]) if sys.argv[1:] else main()
