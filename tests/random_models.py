"""Seeded random models, each written for srb and for R, and the verdict on their two fits."""

import re
import warnings

import numpy as np
import polars as pl

import srb_cli
from srb_cli.glm.families import FAMILIES
from tests.r_reference import differences

RIGHT_SIDES = [
    "a", "a + b + c", "a + g", "a * g", "g * h", "a + g:h", "b + a:g", "a * b + flag", "(a + g + h)^2", "g / a",
    "log(size) + sqrt(size) + h", "a + I(a^2) + factor(month)", "0 + g + a", "a + b + copy + c", "a + flag * h",
    "g * h - g:h + abs(b)", "a + b + log1p(size):h", "0 + a:g + h",
]  # fmt: skip
# R learns from incomplete rows too, so for these it is given the others alone.
LEARNING_SIDES = [
    "ns(a, df = 3) + g", "bs(size, df = 5) + b", "poly(a, 2) * h", "flag * ns(size, df = 2) + scale(b)",
    "poly(size, 2, raw = TRUE) + scale(a):h", "bs(log(size), degree = 2, df = 4) + ns(a, df = 2):scale(c)",
    "0 + ns(size, knots = c(6, 11), Boundary.knots = c(2, 25), intercept = TRUE) + a",
]  # fmt: skip
RIGHT_SIDES += [
    *LEARNING_SIDES,
    "cut(size, c(0, 5, 10, Inf)) + a", 'relevel(h, "some") * a', "interaction(h, flag) + b",
    'factor(h, levels = c("yes", "no")) + round(size, 1)', "(size > 8) + I(month %in% c(1, 3)) + log(size, 2)",
    "is.na(a) + ifelse(is.na(a), 0, a) + pnorm(size, 10, 5)", "a + b %in% h + asinh(size * month %% 3)",
]  # fmt: skip
NEW_ROWS = 5
# Row by row, as one level that the fit did not see stops all of predict(). On a boundary R may fail at the standard
# errors alone, and a mean is then held to a millionth of itself.
PREDICT_IN_R = """{{
    new <- transform(read.csv("{path}"), h = factor(h, levels(table$h)))
    one <- function(row) {{
        mean <- predict(fit, new[row, ], type = "response")
        with_error <- function() predict(fit, new[row, ], type = "response", se.fit = TRUE)$se.fit
        c(mean, tryCatch(with_error(), error = function(error) abs(mean) / 100))
    }}
    sapply(seq_len(nrow(new)), function(row) tryCatch(one(row), error = function(error) c(NA, NA)))
}}"""
R_FAMILIES = {"linear": "gaussian", "gamma": "Gamma", "inverse-gaussian": "inverse.gaussian"}
TWEEDIE_LINKS = {"log": 0, "identity": 1, "sqrt": 0.5, "inverse": -1}


def _predictors(random, rows):
    scales = 10.0 ** random.integers(-3, 4, 3)
    a, b, c = (random.normal(size=(3, rows)) + random.choice([0, 2, 20], (3, 1))) * scales[:, None]
    return {
        "a": a,
        "b": b,
        "c": c,
        "copy": 2 * a - b,
        "size": random.gamma(2, 5, rows),
        "g": random.choice(list("klmn"), rows, p=random.dirichlet([3] * 4)),
        "h": random.choice(["no", "some", "yes"], rows),
        "flag": random.choice(["FALSE", "TRUE"], rows),
        "month": random.integers(1, 5, rows),
        "weight": random.integers(1, 5, rows),
        "trials": random.integers(1, 12, rows),
        "years": random.uniform(0.5, 2, rows),
    }


def _response(random, family, signal, trials):
    mean = np.exp(signal / 2 + random.uniform(-1, 2))
    if family == "binomial":
        mean = 1 / (1 + np.exp(random.uniform(0, 2) - signal))
        return mean, random.binomial(trials, mean)
    draws = {
        "linear": lambda: mean + mean.mean() / 8 * random.normal(size=len(mean)),
        "poisson": lambda: random.poisson(mean),
        "negative-binomial": lambda: random.poisson(mean * random.gamma(1.5, 1 / 1.5, len(mean))),
        "gamma": lambda: mean * random.gamma(5, 1 / 5, len(mean)),
        "inverse-gaussian": lambda: random.wald(mean, 20 * mean.mean()),
        "tweedie": lambda: random.gamma(random.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
    }
    return mean, draws[family]()


def random_model(seed, folder):
    """The case for R, with srb's keywords under `options`."""
    random = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    parent = family.removeprefix("quasi")
    link, rows = str(random.choice(FAMILIES[family].links)), int(random.choice([60, 200, 1000, 4000]))
    columns = _predictors(random, rows)
    signal = 0.4 * np.tanh((columns["a"] - columns["a"].mean()) / columns["a"].std()) + 0.4 * (columns["g"] == "l")
    grouped = parent == "binomial" and random.random() < 0.5
    columns["mean"], columns["y"] = _response(random, parent, signal, columns["trials"] if grouped else 1)
    path = folder / f"{seed}.csv"
    blank = pl.Series(random.random(rows) < 0.02)
    pl.DataFrame(columns).with_columns(pl.when(~blank).then("a")).write_csv(path)

    side = str(random.choice(RIGHT_SIDES))
    right = side + " + offset(log(years))" * (link == "log" and random.random() < 0.4)
    formula = f"{'cbind(y, trials - y)' if grouped else 'y'} ~ {right}"
    options = {"family": family, "link": link, "formula": formula}
    if family == "tweedie":
        options["power"] = float(random.choice([1.2, 1.5, 1.8]))
        call = f"glm({formula}, tweedie({options['power']}, {TWEEDIE_LINKS[link]})"
    elif family == "negative-binomial":
        call = f"glm.nb({formula}, link = {link}"
    else:
        call = (
            f"glm({formula}, {R_FAMILIES.get(family, family)}(make.link('{link.replace('inverse-squared', '1/mu^2')}'))"
        )
    if random.random() < 0.3:
        options["weights"] = "weight"
        call += ", weights = weight"
    table = "table[!is.na(table$a), ]" if side in LEARNING_SIDES and re.search(r"\ba\b", side) else "table"
    # Some lie beyond the boundary knots.
    new = (
        pl.DataFrame(columns)
        .head(NEW_ROWS)
        .with_columns(size=np.quantile(columns["size"], np.linspace(0, 1, NEW_ROWS)))
    )
    new.with_columns(pl.col("size") * np.linspace(0.7, 1.1, NEW_ROWS)).write_csv(new_path := folder / f"{seed}-new.csv")
    return {
        "path": path,
        "call": f"{call}, data = {table}, mustart = mean, maxit = 200)",
        "options": options,
        "new": new_path,
        "extra": PREDICT_IN_R.format(path=new_path),
    }


def as_srb_names(term):
    """srb names reordered levels after their column, and keeps the brackets of a bare condition."""
    term = re.sub(r"(?:relevel|factor)\((\w+), (?:levels = c\([^()]*\)|[^()]*)\)", r"\1", term)
    return re.sub(r"^(\w+ > \w+)TRUE", r"(\1)TRUE", term)


def predictions_agree(result, case, answer):
    """To 1e-4 standard errors. Only a row whose terms have no estimate, or R's own NA, may have none."""
    expected, errors = np.array(answer["extra"], float)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = srb_cli.predict(result, case["new"])["prediction"].to_numpy()
    excused = any(re.search("unseen combination|leaves the family's range", str(each.message)) for each in caught)
    absent = np.isnan(found) & (excused | np.isnan(expected))
    return (absent | (np.abs(found - expected) <= 1e-4 * errors)).all()


def verdict(case, answer):
    """Where the two differ, srb is only right if its likelihood is at least as high as R's."""
    try:
        result = srb_cli.fit(case["path"], resamples=2, **case["options"])
    except srb_cli.NoEstimateError as error:
        return "no estimate in either" if not answer.get("settled") else f"UNEXPLAINED: {error}"
    if "error" in answer:
        return "R stops with an error"
    different = differences(result, answer | {"terms": list(map(as_srb_names, answer["terms"]))})
    if not different and not predictions_agree(result, case, answer):
        return "UNEXPLAINED: predictions"
    if not different:
        return "the same"
    model = result.model
    # At a theta so large, rounding is all that is left of R's likelihood.
    if model.family == "negative-binomial" and not (model.theta is None and answer["theta"] > 1e12):
        as_good = model.log_likelihood >= answer["log_likelihood"] - 1e-4
    else:
        as_good = model.deviance <= answer["deviance"] * (1 + 1e-7)
    reasons = {
        "separated: srb gives the limit that R stops short of": "separated" in result.data.rows_dropped,
        "on the boundary, which R stops short of": model.boundary,
        "theta is infinite, which R stops short of": model.family == "negative-binomial" and model.theta is None,
        "R does not converge": not answer["settled"],
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    return reason if reason and as_good and different != ["terms"] else f"UNEXPLAINED: {', '.join(different)}"
