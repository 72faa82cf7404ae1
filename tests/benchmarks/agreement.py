"""Random models of every family and link, fitted by srb and by R."""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

from tests.benchmarks.measuring import print_header, print_row
from tests.r_reference import fit_in_r
from tests.random_models import random_model, verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=700)
    with tempfile.TemporaryDirectory() as folder:
        cases = [random_model(seed, Path(folder)) for seed in range(parser.parse_args().models)]
        verdicts = list(map(verdict, cases, fit_in_r(cases)))
    print_header("Outcome", "Models")
    for outcome, count in Counter(verdicts).most_common():
        print_row(outcome, count)
    if unexplained := [seed for seed, outcome in enumerate(verdicts) if outcome.startswith("UNEXPLAINED")]:
        raise SystemExit("\n".join(f"seed {seed}, {cases[seed]['call']}: {verdicts[seed]}" for seed in unexplained))


if __name__ == "__main__":
    main()
