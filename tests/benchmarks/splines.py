"""Three splines of five columns on the claims table, against the same fifteen columns ready-made."""

import argparse
from pathlib import Path
from statistics import median

from tests.benchmarks.measuring import (
    FOLDER,
    derived,
    fit,
    in_turns,
    largest_gap,
    median_ratio,
    print_header,
    print_row,
    workload,
)

CURVED = ["age", "car_age", "log_density"]
MOST_RATIO = 1.3
# The columns are R's own, so the comparison of the two fits checks srb's too.
READY_MADE = """
import subprocess, tempfile
table = pl.read_parquet(source)
with tempfile.NamedTemporaryFile() as file:
    for name in {names}:
        table[name].cast(pl.Float64).to_numpy().tofile(file.name)
        code = f"f <- '{{file.name}}'; writeBin(c(splines::ns(readBin(f, 'double', {{table.height}}), 5)), f)"
        subprocess.run(["Rscript", "-e", code], check=True)
        columns = np.fromfile(file.name).reshape(5, -1)
        table = table.with_columns(pl.Series(f"{{name}}{{place}}", columns[place]) for place in range(5))
groups = pq.ParquetFile(source).metadata.row_group(0)
pq.write_table(table.to_arrow(), target, groups.num_rows, compression=groups.column(0).compression)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", type=Path, help="the table, if it is made already")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    source = arguments.claims or workload("claims")
    FOLDER.mkdir(exist_ok=True)
    (link := FOLDER / "claims-for-splines.parquet").unlink(missing_ok=True)
    link.symlink_to(source.resolve())
    ready = derived(link, "claims-ready-made.parquet", "pass" + READY_MADE.format(names=CURVED))
    curves = " + ".join(f"ns({name}, df = 5)" for name in CURVED)
    columns = " + ".join(f"{name}{place}" for name in CURVED for place in range(5))
    print_header("Other terms", "Splines, s", "Ready-made, s", "Ratio", "Largest gap, standard errors")
    ratios = []
    for others in ("", " + malus + region + brand + area"):

        def run(side, others=others):
            return lambda: fit(ready, "poisson", "--exposure", "years", "--formula", f"y ~ {side}{others}")

        runs = in_turns(arguments.repeats, splines=run(curves), ready=run(columns))
        ratios.append(median_ratio(*runs.values()))
        seconds = [f"{median(each.seconds for each in own):.2f}" for own in runs.values()]
        gap = largest_gap(*(own[0].result for own in runs.values()))
        print_row(others.removeprefix(" + ") or "None", *seconds, f"{ratios[-1]:.2f}", f"{gap:.0e}")
    if max(ratios) > MOST_RATIO:
        raise SystemExit(f"The splines take more than {MOST_RATIO} times as long.")


if __name__ == "__main__":
    main()
