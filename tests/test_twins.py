"""Models drawn from all features at once, each held to a twin that is the same model said another way.

Every command must give the twins the same figures, the same nulls and the same warnings. To cover a new feature, let
`draw` choose it. To add a command, give it a line in `outputs`. A new pair of twins is a function under `@twin`.
"""

import math
import re
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
import pytest

import srb_cli

SEEDS = range(4)
# Each family's options, and its response for a mean.
FAMILIES = [
    ({"family": "linear"}, lambda random, mean: np.log(mean) + random.normal(size=len(mean))),
    ({"family": "poisson"}, lambda random, mean: random.poisson(mean)),
    ({"family": "logistic"}, lambda random, mean: 1 * (random.random(len(mean)) < mean / (1 + mean))),
    ({"family": "gamma", "link": "log"}, lambda random, mean: mean * random.gamma(5, 1 / 5, len(mean))),
    ({"family": "negative-binomial"}, lambda random, mean: random.poisson(mean * random.gamma(2, 1, len(mean)))),
    ({"family": "tweedie", "power": 1.5}, lambda random, mean: random.gamma(random.poisson(2 * mean**0.5), mean**0.5)),
    ({"family": "probit"}, lambda random, mean: 1 * (random.normal(size=len(mean)) < np.log(mean))),
]
TERMS = ["x + kind", "ns(x, df = 3) + kind", "x * kind", "x + I(x^2) + kind", "x + kind + trait"]
# Only for the twins that add no absorbed effects.
PENALIZED = [("s(x) + kind + (1 | worker)", {}), ("x * kind", {"penalty": "ridge", "strength": 0.01})]
PENALIZED += [("x * kind", {"penalty": "elastic-net", "strength": 0.01})]
# Figures that rest on the replicates, and so on the order of the rows and columns.
RESAMPLED = r"std_error|ci_low|ci_high|p_value"


@dataclass
class Case:
    frame: pl.DataFrame
    terms: str
    absorbed: list[str]
    # The keywords of `fit`, and those of every command.
    options: dict
    shared: dict = field(default_factory=dict)
    # If given, the model is the first group's of `models`, and these rows are the second group.
    other_group: pl.DataFrame | None = None
    first_stage: str = ""

    def having(self, *, without=(), **options):
        return replace(self, options={key: self.options[key] for key in self.options if key not in without} | options)


def draw(seed):
    random, rows = np.random.default_rng(seed), 480
    options, respond = FAMILIES[seed % len(FAMILIES)]
    worker, year, kind = random.integers(0, 12, rows), random.integers(0, 4, rows), random.integers(0, 3, rows)
    x, years, shift = random.normal(size=rows), random.uniform(0.5, 2, rows), random.normal(0, 0.2, rows)
    mean = np.exp(0.3 * x + kind / 5 + np.sin(worker) / 3 + year / 10)
    columns = {"worker": worker, "year": year, "firm": random.integers(0, 40, rows), "trait": np.cos(worker), "x": x}
    columns |= {"kind": np.array(list("abc"))[kind], "years": years, "log_years": np.log(years), "shift": shift}
    columns |= {
        "copies": random.integers(1, 4, rows),
        "weight": random.integers(1, 4, rows),
        "y": respond(random, mean),
    }
    features = {"weights": "weight", "counts": "copies", "offset": ["shift"], "cluster": "firm", "holdout": 0.25}
    options = options | {name: value for name, value in features.items() if random.random() < 0.4}
    if "cluster" not in options and random.random() < 0.4:
        options["robust"] = True
    if "counts" in options:
        options.pop("holdout", None)
    absorbed = [[], ["worker"], ["worker", "year"]][random.integers(3)]
    return Case(pl.DataFrame(columns), str(random.choice(TERMS)), absorbed, options)


def flatten(value, path=""):
    """Each leaf under its path. Rows of a table go by their names, so that twins need not list them alike."""
    if isinstance(value, dict):
        return {key: leaf for name, each in value.items() for key, leaf in flatten(each, f"{path}/{name}").items()}
    if not isinstance(value, list):
        return {path: value}
    if path.endswith("warnings"):
        return {f"{path}/{each['code']}": True for each in value}
    names = [
        isinstance(each, dict)
        and ",".join(str(each[key]) for key in ("term", "variable", "level", "at") if key in each)
        for each in value
    ]
    return flatten({name or index: each for index, (name, each) in enumerate(zip(names, value, strict=True))}, path)


def outputs(case, new_rows):
    """The figures of every command. Averages are over the case's own rows, and predictions are of the new rows."""
    formula = f"y ~ {case.terms}" + (f" | {' + '.join(case.absorbed)}" if case.absorbed else "") + case.first_stage
    if case.other_group is None:
        model = srb_cli.fit(case.frame, formula=formula, **case.options, **case.shared)
    else:
        both = pl.concat([case.frame.with_columns(group=1), case.other_group.with_columns(group=2)])
        model = srb_cli.models(both, formula=formula, by="group", **case.options, **case.shared)["group = 1"]

    def predict(frame, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            rows = srb_cli.predict(model, frame, **options, **case.shared).to_dicts()
        return {"rows": rows, "warned": len(caught)}

    found = {
        "fit": model.to_dict(),
        "predict": predict(new_rows, residuals="deviance"),
        "total": predict(case.frame, total=True, by="kind"),
        "effects": srb_cli.effects(model, case.frame, **case.shared).to_dict(),
        "means": srb_cli.effects(model, case.frame, at="kind", **case.shared).to_dict(),
        "validate": srb_cli.validate(model, case.frame, by="kind,x", against="years", **case.shared).to_dict(),
    }
    if model.model.link == "log" and not case.absorbed:
        found["tariff"] = srb_cli.tariff(model, case.frame, base="largest", **case.shared).to_dict()
    return {path: leaf for path, leaf in flatten(found).items() if not re.search("/timing/|/notes/|iterations", path)}


TWINS = {}


def twin(*, differing="$^", same_draws=True):
    """The function makes both twins of a case. Paths that match `differing` are not compared."""
    return lambda function: TWINS.setdefault(function.__name__, (function, differing, same_draws))


@twin()
def memory_and_scratch_files(case):
    return case, replace(case, shared={"memory": "1MB"})


@twin(differing="/offsets|/model/exposure|exposure_link|/rate")
def exposure_and_offset(case):
    offsets = case.options.get("offset", [])
    case = case.having(allow="exposure_link")
    return case.having(exposure="years"), case.having(offset=[*offsets, "log_years"])


@twin(
    differing=r"/references/|/coefficients/(\(Intercept\)|x/|.*kind)|/effects/effects/kind|/roots/|/bootstrap/",
    same_draws=False,
)
def two_reference_levels(case):
    return case, case.having(reference={"kind": "c"})


@twin(differing=r"/model/counts|/data/|/bootstrap/|/roots/", same_draws=False)
def counts_and_repeated_rows(case):
    case = case.having(without=["holdout"], counts="copies")
    repeated = case.frame[np.repeat(np.arange(case.frame.height), case.frame["copies"])]
    return case, replace(case, frame=repeated).having(without=["counts"])


@twin(
    differing=r"/model/(absorbed|formula|references)|/bootstrap/|/roots/|Intercept|worker|year|effects_absorbed|^/tariff"
    # Degrees of freedom come from the projected columns alone. With dummies, a term may stand in for an aliased one.
    r"|within_r_squared|/df$|analytic_p_value|effects_aliased"
    # The effects have no replicates.
    rf"|^/(predict|total|means|effects)/.*({RESAMPLED})",
    same_draws=False,
)
def absorbed_and_dummies(case):
    absorbed = case.absorbed or ["worker"]
    terms = " + ".join([*(f"factor({name})" for name in absorbed), case.terms])
    return replace(case, absorbed=absorbed), replace(case, terms=terms, absorbed=[])


@twin()
def stored_and_defined_columns(case):
    define = {"x": "-(-x)", "y": "y + 0", "kind": "factor(kind)", "copies": "abs(copies)", "weight": "abs(weight)"}
    return case, case.having(define=define | {name: f"round({name})" for name in ("firm", "worker")})


@twin(differing="/fit/(label|by/|each|data/rows_read|data/rows_dropped/where)")
def alone_and_one_of_several(case):
    return case, replace(case, other_group=case.frame.tail(200))


@twin(differing=r"/model/(formula|references)|/effects/effects/kind")
def a_factor_and_its_indicators(case):
    case = replace(case, terms="x + kind")
    return case.having(reference={"kind": "a"}), replace(case, terms="x + i(kind, ref = 'a')")


@twin()
def sampling_weights_on_two_scales(case):
    case = case.having(without=["weights", "robust"], sampling_weights="w", strata="year")
    return tuple(replace(case, frame=case.frame.with_columns(w=pl.col("years") * scale)) for scale in (1, 5000))


@twin(differing=r"first_stage|endogenous|/model/(formula|aic|bic|log_likelihood)|/roots/", same_draws=False)
def least_squares_and_its_own_instrument(case):
    case = replace(case, terms="kind + x", frame=case.frame.with_columns(copy="x"))
    case = case.having(without=["link", "power"], family="linear")
    return case, replace(case, terms="kind", first_stage=" | x ~ copy")


def agree(path, first, second, same_draws):
    one, other = first.get(path, "absent"), second.get(path, "absent")
    if not (isinstance(one, float) and isinstance(other, float)):
        return one == other
    if same_draws or not re.search(rf"/({RESAMPLED}|replicate_std_error)$", path):
        return math.isclose(one, other, rel_tol=1e-5, abs_tol=1e-6)
    # With 1,000 resamples, an end is good to about 2% of the interval's width, and a p-value to 0.016.
    row = path.rpartition("/")[0]
    width = (first.get(f"{row}/ci_high") or 0) - (first.get(f"{row}/ci_low") or 0)
    return abs(one - other) <= (
        0.1 if path.endswith("p_value") else 0.04 * width if "std_error" in path else 0.15 * width
    )


def disagreements(name, case):
    make, differing, same_draws = TWINS[name]
    cases = make(case)
    first, second = (outputs(each, case.frame.head(20)) for each in cases)
    paths = [path for path in first | second if not re.search(differing, path)]
    assert len(paths) > 100
    return {path: (first.get(path), second.get(path)) for path in paths if not agree(path, first, second, same_draws)}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", TWINS)
def test_twins_agree(name, seed):
    assert not disagreements(name, draw(SEEDS.stop * list(TWINS).index(name) + seed))


@pytest.mark.parametrize("seed", range(len(PENALIZED)))
@pytest.mark.parametrize("name", ["memory_and_scratch_files", "exposure_and_offset", "counts_and_repeated_rows"])
def test_penalized_twins_agree(name, seed):
    case, (terms, options) = draw(len(PENALIZED) * list(TWINS).index(name) + seed), PENALIZED[seed]
    case = replace(case, terms=terms, absorbed=[]).having(without=["robust"] if options else [], **options)
    assert not disagreements(name, case)
