"""`srb fit` with its defaults against each peer's single fit, as whole processes side by side."""

import argparse
import json
from functools import partial
from pathlib import Path
from statistics import median

from tests.benchmarks.measuring import (
    COVERTYPE_MEASURES,
    FOLDER,
    ROOT,
    SRB,
    as_csv,
    covertype_table,
    derived,
    fit,
    measure,
    median_ratio,
    print_header,
    print_row,
    workload,
)

PEER_PYTHON = FOLDER / "peers" / "bin" / "python"
PEER_R = FOLDER / "fixest" / "bin" / "Rscript"
USUAL_PEERS = ["glum", "rustystats", "statsmodels"]
# statsmodels would need several dense copies of up to 9 GB each.
FACTOR_PEERS = ["glum", "rustystats", "pyfixest"]
# In standard errors. The peers stop at their own default tolerances.
AGREEMENT = 0.05
PURE = "srb without C"


def with_counts(name):
    counts = "np.random.default_rng(0).poisson(np.exp(table['y'].to_numpy() / 4))"
    code = (
        f"table = pl.read_parquet(source); table.with_columns(y={counts}).write_parquet(target, row_group_size=250_000)"
    )
    return derived(workload(name), f"{name}-poisson.parquet", code)


def cases(covertype):
    """By name, a function that makes the case; a table is only written when it is needed."""

    def case(path, family="logistic", response="y", peers=USUAL_PEERS, **more):
        return {"path": str(path), "family": family, "response": response, "peers": peers, **more}

    flights, panel = ["distance", "hour", "carrier", "origin"], {"absorb": "worker,firm,year"}
    found = {
        "wide": lambda: case(workload("wide")),
        "tall": lambda: case(workload("tall")),
        "factors": lambda: case(workload("factors"), "poisson", peers=FACTOR_PEERS),
        "fraud": lambda: case(workload("fraud")),
        "claims": lambda: case(workload("claims"), "poisson", peers=FACTOR_PEERS, exposure="years"),
        "premium": lambda: case(workload("premium"), "tweedie", peers=FACTOR_PEERS[:2], power=1.5, weights="years"),
        "panel": lambda: case(workload("panel"), "linear", peers=["fixest", "pyfixest"], **panel),
        "panel-poisson": lambda: case(with_counts("panel"), "poisson", peers=["fixest", "pyfixest"], **panel),
        "careers": lambda: case(workload("careers"), "linear", peers=["fixest"], **panel),
        "careers-poisson": lambda: case(with_counts("careers"), "poisson", peers=["fixest"], **panel),
        "csv": lambda: case(as_csv(workload("tall", 0.2))),
        "flights": lambda: case(ROOT / "sample_data/flights.parquet", response="late", predictors=flights),
    }
    if covertype:
        rows = {"where": "Cover_Type <= 2", "event": 2}
        found["covertype"] = lambda: case(
            covertype_table(covertype), response="Cover_Type", predictors=COVERTYPE_MEASURES, **rows
        )
    return found


def srb_flags(case):
    flags = ["-y", case["response"]]
    flags += ["-x", ",".join(case["predictors"])] if "predictors" in case else []
    return flags + [
        f"--{name}={case[name]}" for name in ("where", "exposure", "weights", "power", "absorb") if name in case
    ]


def peer_command(peer, case):
    if peer == "fixest":
        return PEER_R, Path(__file__).with_name("peers.R"), *map(case.get, ("path", "family", "response", "absorb"))
    return PEER_PYTHON, Path(__file__).with_name("peers.py"), peer, json.dumps(case)


def run_case(name, case, repeats):
    ours = {row["term"]: row for row in fit(case["path"], case["family"], *srb_flags(case)).result["coefficients"]}
    commands = {"srb": partial(measure, SRB, "fit", case["path"], "--family", case["family"], *srb_flags(case))}
    commands[PURE] = partial(measure, "env", "SRB_PURE_PYTHON=1", *commands["srb"].args)
    for peer in ["floor", *case["peers"]]:
        commands[peer] = partial(measure, *peer_command(peer, case))
    runs = {}
    for tool, command in commands.items():
        try:
            runs[tool] = [command()]
        except MemoryError:
            print_row(name, tool, 1, "out of memory", "", "", "")
    fastest = min(runs[peer][0].seconds for peer in case["peers"] if peer in runs)
    # A peer that is far behind the fastest is run once.
    contenders = [tool for tool in runs if tool in ("srb", PURE) or runs[tool][0].seconds < 2 * fastest]
    for _ in range(repeats - 1):
        for tool in contenders:
            runs[tool].append(commands[tool]())

    agreed = True
    for tool, own in runs.items():
        theirs = {} if tool in ("srb", PURE) else own[0].result
        gaps = [
            abs(estimate - ours[term]["estimate"]) / ours[term]["model_std_error"]
            for term, (estimate, _) in theirs.items()
        ]
        agreed &= max(gaps, default=0) <= AGREEMENT
        seconds = median(run.seconds for run in own)
        ratio = median_ratio(own, runs["srb"]) if own[1:] else seconds / median(run.seconds for run in runs["srb"])
        memory = median(run.gigabytes for run in own)
        print_row(
            name, tool, len(own), f"{seconds:.2f}", f"{ratio:.2f}", f"{memory:.2f}", f"{max(gaps):.0e}" if gaps else ""
        )
    return agreed


def with_peers(case, names):
    return case | {"peers": [peer for peer in case["peers"] if names is None or peer in names.split(",")]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--covertype", help="the path of the Covertype table")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peers", help="only these, with commas between")
    arguments = parser.parse_args()
    found = cases(arguments.covertype)
    print_header("Table", "Tool", "Runs", "Seconds", "Times srb's", "Peak GB", "Gap to srb, in SE")
    agreed = [
        run_case(name, with_peers(found[name](), arguments.peers), arguments.repeats)
        for name in arguments.names or found
    ]
    if not all(agreed):
        raise SystemExit(f"Some estimates differ by more than {AGREEMENT} standard errors.")


if __name__ == "__main__":
    main()
