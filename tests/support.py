"""Tables and small helpers that the tests share."""

import sys
from pathlib import Path

import numpy as np
import polars as pl

from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions, ResourceOptions
from srb_cli.common.progress import Progress
from srb_cli.engine.opening import open_engine
from srb_cli.tables.table import Table

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "sample_data"
FIXTURES = ROOT / "tests" / "fixtures"
COMMAND = [sys.executable, "-m", "srb_cli"]


def mixed_table(rows=400, seed=0):
    """Predictors of each kind, and a response for each family."""
    random = np.random.default_rng(seed)
    a, b, region = random.normal(3, 1, rows), random.uniform(1, 9, rows), random.integers(0, 3, rows)
    predictor = 0.4 * (a - 3) - 0.1 * (b - 5) + 0.3 * region
    mean, trials = np.exp(0.5 + predictor / 2), random.integers(1, 9, rows)
    return pl.DataFrame(
        {
            "a": a,
            "b": b,
            "region": np.array(["east", "north", "west"])[region],
            "kind": random.choice(["p", "q"], rows),
            "month": random.integers(1, 5, rows),
            "firm": random.integers(0, 40, rows),
            "weight": random.integers(1, 4, rows),
            "years": random.uniform(0.5, 2, rows),
            "trials": trials,
            "events": random.binomial(trials, 1 / (1 + np.exp(1 - predictor / 2))),
            "real": 10 + predictor + random.normal(size=rows),
            "binary": (random.random(rows) < 1 / (1 + np.exp(0.8 - predictor))).astype(int),
            "count": random.poisson(mean * random.gamma(3, 1 / 3, rows)),
            "positive": mean * random.gamma(8, 1 / 8, rows),
        }
    )


def column(result, field="estimate"):
    """One figure of every coefficient, with NaN where there is none."""
    return np.array([getattr(each, field) for each in result.coefficients], float)


def terms(result, status=None):
    return [each.term for each in result.coefficients if status in (None, each.status)]


def warning_codes(result):
    return [notice.code for notice in result.warnings]


def assert_same_fit(result, expected, tolerance=1e-6):
    """To a share of a standard error, replicates included."""
    assert terms(result) == terms(expected)
    assert result.data.rows_used == expected.data.rows_used
    # A term that rests on one row or cluster has no error of its own.
    errors = np.where(np.isnan(errors := column(expected, "std_error")), column(expected, "model_std_error"), errors)
    for field in ("estimate", "std_error", "ci_low", "ci_high", "analytic_std_error"):
        np.testing.assert_allclose(column(result, field) / errors, column(expected, field) / errors, 0, tolerance)
    errors = errors[np.isfinite(errors)]
    np.testing.assert_allclose(result.replicates / errors, expected.replicates / errors, 0, tolerance)


def read_table(data, memory=None, **options):
    """Every column as the reader types it."""
    with open_engine(ResourceOptions(memory=memory), Progress()) as engine:
        table = Table(data, ReadOptions(**options), engine, Notices())
        kinds = {name: table.kind(name) for name in table.kinds}
        wanted = {name: kind for name, kind in kinds.items() if kind not in ("nested", "empty")}
        batches = [piece.read(wanted) for piece in table.pieces(wanted)]
        return {name: [value for batch in batches for value in batch.series(name)] for name in wanted}
