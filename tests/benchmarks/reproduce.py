"""The paper's four tables beside srb's, the search for its linear error rate, and its Covertype analysis.

paper_tables.csv holds the figures of Ganguly, Sengupta and Ghosh, less the row that their third table repeats.
"""

import argparse
import csv
from pathlib import Path

from tests.benchmarks.measuring import FOLDER, ROOT, SRB, covertype_table, measure, print_header, print_row

PICTURES = FOLDER / "pictures"
# By size: p, the data sets, and each family's rows.
SIZES = {
    "smaller": (200, 4, {"linear": 100_000, "logistic": 50_000, "poisson": 50_000}),
    "larger": (300, 2, {"linear": 200_000, "logistic": 100_000, "poisson": 100_000}),
}
REPEATS, FIGURES = 25, ("error_mean", "error_sd", "seconds")
BOTH = ["--root", "l2", "--root", "pivot", "--fold", "paper", "--fold", "calibrated"]
VARIANTS = ["", "--pareto lomax", "--redraw", "--intercept", "--intercept --pareto lomax"]
COVERTYPE = ["-y", "Cover_Type", "--where", "Cover_Type <= 2", "--family", "logistic", "--max-vif", 2, "-R", 100]


def simulate(*flags):
    rows = measure(SRB, "simulate", "--format", "json", *flags).result["rows"]
    return {(row["root"], row["method"], row["fold"], row["gamma"]): row for row in rows}


def error(row):
    return f"{float(row['error_mean']):.2f} ({float(row['error_sd']):.2f})" if row else ""


def tables():
    """Every row goes to the data file, and those for the root l2 at p = 200 are printed."""
    with Path(__file__).with_name("paper_tables.csv").open() as file:
        paper, rows = list(csv.DictReader(file)), []
    for size, (width, datasets, families) in SIZES.items():
        for family, count in families.items():
            flags = ["--family", family, "-n", count, "-p", width, "--datasets", datasets, "--repeats", REPEATS, *BOTH]
            found = simulate(*flags, "--plot", PICTURES / f"{family}-{size}.png")
            for theirs in (row for row in paper if (row["family"], row["size"]) == (family, size)):
                root, method, gamma = theirs["root"], theirs["method"], float(theirs["gamma"])
                own = found[root, method, "paper" if method == "srb" else None, gamma]
                sources = {"paper": theirs, "srb": own, "calibrated": found.get((root, method, "calibrated", gamma))}
                rows.append({"family": family, "p": width, "root": root, "method": method, "gamma": gamma})
                for name, source in sources.items():
                    rows[-1] |= {f"{name}_{key}": source and f"{float(source[key]):.3g}" for key in FIGURES}
    with (ROOT / "docs" / "reproduction.csv").open("w") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    print_header("Family", "Method", "Paper", "srb", "Calibrated fold")
    for row in rows:
        if (row["root"], row["p"]) == ("l2", 200) and row["gamma"] in (0.5, 0.7, 1):
            method = "RB" if row["method"] == "rb" else f"SRB {row['gamma']}"
            print_row(row["family"], method, *(row[f"{name}_error_mean"] or "" for name in sources))


def linear():
    print_header("Flags", "RB", "SRB 0.5", "SRB 0.6", "SRB 0.8")
    for variant in VARIANTS:
        found = simulate("--datasets", 12, "--gammas", "0.5,0.6,0.8", *variant.split())
        print_row(f"`{variant}`" if variant else "none", *map(error, found.values()))


def covertype(path):
    gammas = ",".join(f"{percent / 100}" for percent in range(55, 95, 5))
    flags = [*COVERTYPE, "--gammas", gammas, "--repeats", 100, "--plot", PICTURES / "covertype.png"]
    print("\n" + measure(SRB, "compare", covertype_table(path), *flags).output)


def main():
    parts = {part.__name__: part for part in (tables, linear)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(parts))
    parser.add_argument("--covertype", help="the path of the Covertype table")
    arguments = parser.parse_args()
    PICTURES.mkdir(parents=True, exist_ok=True)
    if arguments.covertype:
        covertype(arguments.covertype)
    for name in arguments.names or parts:
        parts[name]()


if __name__ == "__main__":
    main()
