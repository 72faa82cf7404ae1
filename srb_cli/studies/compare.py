"""What SRB saves on one table, and what it costs: RB and SRB run again and again on one fit."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srb_cli.bootstrap.size import size_for_gamma
from srb_cli.bootstrap.srb import build_operator
from srb_cli.common.arrays import Array
from srb_cli.common.notices import Notice, Notices
from srb_cli.common.options import (
    BootstrapOptions,
    ModelOptions,
    QuestionOptions,
    ReadOptions,
    ResourceOptions,
    gather,
    require,
)
from srb_cli.common.progress import Progress
from srb_cli.engine.opening import open_engine
from srb_cli.inference.intervals import check_resamples, tails
from srb_cli.inference.roots import Sampled, quantiles
from srb_cli.results.fit import DataSummary, ModelSummary
from srb_cli.runs.analysis import analyse
from srb_cli.runs.resampling import choose_scheme, settle_size


@dataclass(frozen=True)
class ComparisonRow:
    method: str
    gamma: float
    subsample_size: int
    quantile_mean: float
    quantile_low: float
    quantile_high: float
    seconds: float
    time_gain: float
    theoretical_gain: float
    matches_rb: bool


@dataclass(frozen=True)
class Comparison:
    rows: list[ComparisonRow]
    # The least gamma that matches RB, as all those above it do.
    smallest_gamma: float | None
    root: str
    quantile: float
    level: float
    fold: str
    errors: str
    resamples: int
    repeats: int
    seed: int
    data: DataSummary
    model: ModelSummary
    warnings: list[Notice]
    notes: list[Notice]
    pool: str


def indistinguishable(values: Array, classical: Array) -> bool:
    """Whether two sets of quantiles have means within three standard errors, or half of RB's standard deviation."""
    error = math.sqrt((values.var(ddof=1) + classical.var(ddof=1)) / len(values))
    return bool(abs(values.mean() - classical.mean()) <= max(3 * error, classical.std(ddof=1) / 2))


def run_comparison(
    data: object,
    gammas: Sequence[float],
    repeats: int,
    arguments: Mapping[str, Any],
    progress: Progress,
    notices: Notices,
) -> Comparison:
    """Fit once, and estimate one quantile of the root `repeats` times by RB and by SRB at each gamma."""
    reading, model = gather(ReadOptions, arguments), gather(ModelOptions, arguments)
    bootstrap, asked = gather(BootstrapOptions, arguments), gather(QuestionOptions, arguments)
    bootstrap = replace(bootstrap, errors=bootstrap.scheme)
    require(repeats >= 2, "--repeats must be at least 2, so that the quantiles have a spread.")
    require(len(asked.roots) == len(asked.quantiles) == 1, "compare takes one --root and one --quantile.")
    (root,), (quantile,) = asked.roots, asked.quantiles
    check_resamples(bootstrap.resamples, {f"--quantile {quantile:.10g}": min(quantile, 1 - quantile)}, notices)
    gammas = sorted(set(gammas))

    with open_engine(gather(ResourceOptions, arguments), progress) as engine:
        analysis = analyse(data, reading, model, replace(bootstrap, gamma=gammas[-1]), engine, notices)
        with progress.phase("prepare"):
            rows_used = analysis.fit.data.rows
            summed = [size_for_gamma(rows_used, gamma) for gamma in gammas if bootstrap.fold != "paper"]
            scheme = choose_scheme(analysis.fit, bootstrap, [rows_used, *summed])
            analysis.check(scheme, bootstrap.scheme, True, notices)
        # Whether a b is too small is the very question, so its warnings are not passed on.
        sizes = [settle_size(scheme, replace(bootstrap, gamma=gamma), Notices()).slots for gamma in gammas]
        gammas, sizes = [1.0, *gammas], [scheme.units, *sizes]
        estimates, seconds = np.zeros((2, len(sizes), repeats))
        with progress.phase("compare"):
            # The methods take turns, so that a slow spell of the machine falls on all alike.
            for repeat in progress.track(range(repeats), repeats):
                for index, slots in enumerate(sizes):
                    seed, started = (bootstrap.seed, repeat, slots), time.perf_counter()
                    operator = build_operator(scheme, slots, bootstrap.fold, seed)
                    replicates = operator.replicate(seed, bootstrap.resamples)
                    seconds[index, repeat] = time.perf_counter() - started
                    estimates[index, repeat] = quantiles(Sampled.of(operator, replicates).root(root), [quantile])[0]

    units, resamples, times = scheme.units, bootstrap.resamples, seconds.mean(axis=1).tolist()
    low, high = quantiles(estimates, tails(asked.level))
    rows = [
        ComparisonRow(
            "srb" if index else "rb",
            gammas[index],
            slots,
            float(estimates[index].mean()),
            float(low[index]),
            float(high[index]),
            times[index],
            times[0] / times[index],
            units * resamples / (units + slots * resamples) if index else 1.0,
            indistinguishable(estimates[index], estimates[0]),
        )
        for index, slots in enumerate(sizes)
    ]
    matching = [
        row.gamma for index, row in enumerate(rows) if index and all(later.matches_rb for later in rows[index:])
    ]
    return Comparison(
        rows, min(matching, default=None), root, quantile, asked.level, bootstrap.fold, bootstrap.scheme, resamples,
        repeats, bootstrap.seed, analysis.data_summary, analysis.model_summary, notices.warnings, notices.notes,
        str(bootstrap.pool),
    )  # fmt: skip
