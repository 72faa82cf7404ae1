"""The calls of docs/other-tools.md run, and those beside R's models give R's figures."""

import re
import shlex
import subprocess

import numpy as np
import polars as pl
import pytest

from tests.support import ROOT, mixed_table

PAGE = (ROOT / "docs/other-tools.md").read_text(encoding="utf-8")
PAIRS = [[cell.replace(r"\|", "|") for cell in pair] for pair in re.findall(r"^\| `(.*)` \| `(.*)` \|$", PAGE, re.M)]


@pytest.fixture
def table(srb):
    names = {"positive": "y", "count": "n", "binary": "event", "a": "x", "region": "g", "weight": "w", "month": "year"}
    table = mixed_table().rename(names).with_columns(z=pl.col("b") - 3, d=pl.col("b") + pl.col("real"))
    table.select("x", "z", "d", "g", "w", "years", "firm", "year", "n", "event", "y").write_csv("data.csv")


def test_each_call_runs(srb, table):
    assert len(PAIRS) > 35
    for _, call in PAIRS:
        outcome = srb(*shlex.split(call.removeprefix("srb ") if call.startswith("srb ") else f"fit data.csv {call}"))
        assert outcome.code == 0, (call, outcome.errors)


def test_the_models_of_r(srb, table, fit_in_r):
    pairs = [pair for pair in PAIRS if pair[0].startswith(("lm(", "glm(", "MASS::"))]
    # R stops early by default, and takes its errors from the step before the last.
    script = "data <- read.csv('data.csv'); control <- glm.control(1e-15, 100)\n" + "\n".join(
        f"cat(coef(summary({call[:-1]}, data = data{', control = control' * ('glm' in call)})))[, 1:2], '\\n')"
        for call, _ in pairs
    )
    lines = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout
    assert len(pairs) == 6
    for (_, call), line in zip(pairs, lines.splitlines(), strict=True):
        found = srb("fit", "data.csv", *shlex.split(call), "--format", "json").result["coefficients"]
        figures = [each[name] for name in ("estimate", "std_error") for each in found]
        np.testing.assert_allclose(figures, np.array(line.split(), float), 1e-4, err_msg=call)
