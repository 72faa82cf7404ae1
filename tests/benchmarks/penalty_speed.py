"""Smooths and a random intercept against mgcv's bam, and a cross-validated lasso against cv.glmnet and glum."""

import argparse
import json
from pathlib import Path
from statistics import median

from tests.benchmarks.measuring import fit, measure, print_header, print_row, workload
from tests.benchmarks.speed import PEER_PYTHON, PEER_R

FACTORS = "region + brand + area"
SMOOTHED = f"y ~ s(age) + s(malus) + car_age + log_density + (1 | zone) + {FACTORS}"
LINEAR = f"y ~ age + malus + car_age + log_density + zone + {FACTORS}"
# srb's flags, and for each peer the least times srb's seconds and memory that it should take.
CASES = {
    "smooths": (["--formula", SMOOTHED], {"bam": (5, 2)}),
    "lasso": (["--formula", LINEAR, "--penalty", "lasso", "--standardize", "all"], {"glmnet": (10, 4), "glum": (0, 0)}),
}
# Each tool deals its own folds and chooses its own basis, so the slopes agree only roughly.
AGREEMENT = 0.1


def run_peer(peer, path, rscript):
    if peer != "glum":
        return measure(rscript, Path(__file__).with_name("penalty_peers.R"), peer, path)
    case = {"path": str(path), "response": "y", "exposure": "years"}
    return measure(PEER_PYTHON, Path(__file__).with_name("peers.py"), "glum_lasso", json.dumps(case))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--peers", help="only these, with commas between")
    parser.add_argument("--rscript", default=PEER_R, help="an R that has mgcv, glmnet and nanoparquet")
    parser.add_argument("--repeats", type=int, default=3, help="of srb; a peer is run once")
    arguments = parser.parse_args()
    path, missed = workload("claims"), []
    print_header("Model", "Tool", "Seconds", "Times srb's", "Peak GB", "Times srb's", "Gap in two slopes")
    for name in arguments.names or CASES:
        flags, targets = CASES[name]
        runs = [fit(path, "poisson", "--exposure", "years", *flags) for _ in range(arguments.repeats)]
        seconds, memory = median(run.seconds for run in runs), median(run.gigabytes for run in runs)
        ours = {row["term"]: row["estimate"] for row in runs[0].result["coefficients"]}
        print_row(name, "srb", f"{seconds:.2f}", "", f"{memory:.2f}", "", "")
        for peer in (each for each in targets if arguments.peers is None or each in arguments.peers.split(",")):
            run = run_peer(peer, path, arguments.rscript)
            slower, larger = run.seconds / seconds, run.gigabytes / memory
            gap = max(abs(estimate / ours[term] - 1) for term, estimate in run.result.items())
            figures = f"{run.seconds:.2f}", f"{slower:.1f}", f"{run.gigabytes:.2f}", f"{larger:.1f}", f"{gap:.2%}"
            print_row(name, peer, *figures)
            missed += [peer] * (slower < targets[peer][0] or larger < targets[peer][1] or gap > AGREEMENT)
    if missed:
        raise SystemExit(f"A target is missed against {', '.join(missed)}.")


if __name__ == "__main__":
    main()
