"""Answers from R, and how a result differs from them."""

import json
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.support import column, terms

SCRIPT = Path(__file__).with_name("reference.R")
PACKAGES = 'find.package(c("MASS", "sandwich", "statmod", "jsonlite", "car", "emmeans", "brglm2", "clubSandwich"))'


def available():
    return shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", PACKAGES], capture_output=True).returncode


def fit_in_r(cases):
    """Each case has a `path`, a `call` on `table`, and perhaps an `extra` expression in `fit`."""
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(cases, file, default=str)
        file.flush()
        return json.loads(subprocess.run(["Rscript", SCRIPT, file.name], stdout=subprocess.PIPE, check=True).stdout)


def _plain(name):
    return re.sub(r"factor\((\w+)\)", r"\1", re.sub(r"[][ ]", "", name).replace("**", "^"))


def differences(result, answer):
    """The names of the figures that are not R's."""
    if list(map(_plain, terms(result))) != list(map(_plain, answer["terms"])):
        return ["terms"]
    estimates, errors = (np.array(answer[field], float) for field in ("estimate", "model_std_error"))
    agreement = {
        "rows": result.data.rows_used == answer["rows"],
        "estimate": np.allclose(column(result) / errors, estimates / errors, 0, 1e-4, equal_nan=True)
        and np.array_equal(np.isnan(column(result)), np.isnan(estimates)),
        "model_std_error": np.allclose(column(result, "model_std_error"), errors, 1e-5, 0, equal_nan=True),
    }
    for field in ("deviance", "null_deviance", "aic", "log_likelihood", "dispersion", "theta"):
        # R's infinite values are srb's nulls.
        pair = np.array([getattr(result.model, field), answer[field]], float)
        agreement[field] = np.isclose(*np.where(np.isfinite(pair), pair, np.inf), 1e-6, 0)
    return [field for field, agrees in agreement.items() if not agrees]


def on_table(frame, *expressions):
    """The value of each expression in the data frame `d`, as an array."""
    program = f"""
        invisible(Sys.setlocale("LC_COLLATE", "C"))
        d <- read.csv(file("stdin"), stringsAsFactors = TRUE)
        tight <- glm.control(1e-13, 100)
        found <- suppressMessages(suppressWarnings(list({", ".join(expressions)})))
        cat(jsonlite::toJSON(lapply(found, function(each) unname(as.matrix(each))), digits = I(17), na = "null"))
    """
    done = subprocess.run(["Rscript", "-e", program], input=frame.write_csv(), text=True, stdout=subprocess.PIPE)
    return [np.array(each, float).squeeze() for each in json.loads(done.stdout)]
