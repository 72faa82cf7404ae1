"""`srb effects` against the fit and against marginaleffects, `srb predict` a row, and the pricing commands."""

import argparse
import json
from functools import partial
from statistics import median

from tests.benchmarks.measuring import (
    FOLDER,
    SRB,
    fit,
    in_turns,
    measure,
    median_ratio,
    print_header,
    print_row,
    workload,
)

MODELS = {"tall": ("logistic",), "claims": ("poisson", "--exposure", "years")}
# A size that the peer finishes.
PEER_SCALE = 0.02
PEER = """
import json, sys, time
import marginaleffects, pandas, statsmodels.api as sm, statsmodels.formula.api as smf
table = pandas.read_parquet(sys.argv[1])
names = [name for name in table if name != "y"]
model = smf.glm("y ~ " + " + ".join(names), table, family=sm.families.Binomial()).fit()
started = time.perf_counter()
found = marginaleffects.avg_slopes(model, variables=names)
print(json.dumps({"seconds": time.perf_counter() - started, "estimates": dict(zip(found["term"], found["estimate"]))}))
"""


def seconds(runs):
    return f"{median(run.seconds for run in runs):.2f} s"


def saved(name, scale):
    path, model = workload(name, scale), FOLDER / f"{name}-{scale:g}.srb"
    return path, model, partial(fit, path, *MODELS[name], "--save", model)


def effects(model, path):
    return measure(SRB, "effects", model, path, "--format", "json")


def against_the_fit(arguments):
    print_header("Table", "Effects", "`fit`", "`effects`", "Ratio", "Memory")
    for name in MODELS:
        path, model, fitting = saved(name, arguments.scale)
        runs = in_turns(arguments.repeats, fit=fitting, effects=partial(effects, model, path))
        first, ratio = runs["effects"][0], median_ratio(runs["effects"], runs["fit"])
        print_row(
            name,
            len(first.result["effects"]),
            *map(seconds, runs.values()),
            f"{ratio:.2f}",
            f"{first.gigabytes:.2f} GB",
        )


def against_the_peer(arguments):
    if arguments.peer is None:
        return
    print_header("Rows of `tall`", "`avg_slopes` alone", "`effects`, whole", "Ratio", "Largest gap, in errors")
    path, model, fitting = saved("tall", PEER_SCALE)
    rows, ours = fitting().result["data"]["rows_used"], effects(model, path)
    theirs = json.loads(measure(arguments.peer, "-c", PEER, path).output)
    gaps = [
        abs(each["estimate"] - theirs["estimates"][each["variable"]]) / each["std_error"]
        for each in ours.result["effects"]
    ]
    ratio = theirs["seconds"] / ours.seconds
    print_row(f"{rows:,}", f"{theirs['seconds']:.1f} s", seconds([ours]), f"{ratio:.0f}", f"{max(gaps):.0e}")


def predictions(arguments):
    """A fit to few rows takes its intervals from the quantiles of the replicates, which is the slower way."""
    print_header("Rows in the fit", "Rows predicted", "`predict`", "Earlier release", "Ratio")
    path, output = workload("tall", arguments.scale), FOLDER / "predictions.parquet"
    for fitted in (path, workload("tall", 0.004)):
        commands = {}
        for place, command in enumerate(filter(None, [SRB, arguments.earlier])):
            model = FOLDER / f"predict-{place}.srb"
            rows = measure(command, "fit", fitted, "--family", "logistic", "--save", model, "--format", "json").result[
                "data"
            ]["rows_used"]
            commands[str(place)] = partial(measure, command, "predict", model, path, "-o", output)
        now, *earlier = in_turns(arguments.repeats, **commands).values()
        compared = [seconds(earlier[0]), f"{median_ratio(now, earlier[0]):.2f}"] if earlier else ["", ""]
        print_row(f"{rows:,}", f"{round(5e6 * arguments.scale):,}", seconds(now), *compared)


def pricing(arguments):
    """On `claims`, with a gamma model of `malus` standing in for a severity. Tweedie's power is timed on `premium`."""
    path, model, fitting = saved("claims", arguments.scale)
    second, held, output = FOLDER / "severity.srb", FOLDER / "held.srb", FOLDER / "predictions.parquet"
    fitting()
    fit(path, "gamma", "--link", "log", "-y", "malus", "-x", "age,region,brand", "--save", second)
    fit(path, *MODELS["claims"], "--exclude", "zone", "--holdout", 0.25, "--save", held)
    tasks = {
        "validate": [model],
        "validate --by": [model, "--by", "zone,age,log_density"],
        "validate --against": [model, "--against", held],
        "validate --times": [model, "--times", second, "-y", "y"],
        "validate --rows held": [held, "--rows", "held"],
        "tariff": [model],
        "tariff --times": [model, "--times", second, "-o", FOLDER / "tariff.xlsx"],
        "predict": [model, "-o", output],
        "predict --residuals": [model, "--residuals", "quantile", "-o", output],
        "predict --times": [model, "--times", second, "-o", output],
        "predict --total --times": [model, "--times", second, "--total", "--by", "region"],
        "predict --grand-total": [model, "--total", "--by", "region", "--grand-total"],
    }
    commands = {name: partial(measure, SRB, name.split()[0], own[0], path, *own[1:]) for name, own in tasks.items()}
    commands["fit --base largest"] = partial(fit, path, *MODELS["claims"], "--base", "largest")
    tweedie = partial(fit, workload("premium", arguments.scale), "tweedie", "--weights", "years")
    commands |= {"power given": partial(tweedie, "--power", 1.5), "power estimated": tweedie}
    runs = in_turns(arguments.repeats, fit=partial(fit, path, *MODELS["claims"]), **commands)
    print_header("Task", "Time", "Against the fit", "Memory")
    for name, own in runs.items():
        ratio = median_ratio(own, runs["power given" if name.startswith("power") else "fit"])
        print_row(name, seconds(own), f"{ratio:.2f}", f"{own[0].gigabytes:.2f} GB")


if __name__ == "__main__":
    parts = {"fit": against_the_fit, "peer": against_the_peer, "predict": predictions, "pricing": pricing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer", help="A Python with marginaleffects, statsmodels, pyarrow and polars<2.")
    parser.add_argument("--earlier", help="The command of an earlier release, to time predict against.")
    given = parser.parse_args()
    for part in given.parts:
        parts[part](given)
