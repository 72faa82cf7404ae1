"""Runs a few lines of R on cases that go in and come out as JSON."""

import json
import subprocess

PROGRAM = """
suppressMessages({library(jsonlite); library(splines)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
attempt <- function(case) tryCatch(suppressWarnings(answer(case)), error = function(error) list(error = error$message))
cases <- fromJSON(file("stdin"), simplifyVector = FALSE)
cat(toJSON(lapply(cases, attempt), auto_unbox = TRUE, digits = I(17), na = "string", null = "null"))
"""


def ask_r(definitions, cases):
    """`definitions` makes a function `answer` of one case."""
    command = ["Rscript", "-e", definitions, "-e", PROGRAM]
    return json.loads(subprocess.run(command, input=json.dumps(cases), text=True, stdout=subprocess.PIPE).stdout)


def number(value):
    """R's values that are not finite come as text."""
    return float("nan" if value == "NA" else value)
