"""The result of a lasso or an elastic net, which has estimates and no intervals."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, QuestionOptions, require
from srb_cli.common.progress import Progress
from srb_cli.covariance.sandwich import Covariance
from srb_cli.design.selection import select
from srb_cli.glm.fit import Fit
from srb_cli.inference.uncertainty import Uncertainty
from srb_cli.postfit.model_file import NO_ERRORS, Details, capture
from srb_cli.results.fit import BootstrapSummary, Coefficient, Timing
from srb_cli.runs.analysis import Analysis
from srb_cli.runs.description import describe_terms
from srb_cli.runs.result import Result

# The keywords that need intervals, with their flags.
NEED_INTERVALS = {"estimates": "--estimate", "tests": "--test"}
NEED_INTERVALS |= {name: f"--{name}" for name in ("anova", "simultaneous", "robust", "errors", "replicates")}


def check_questions(arguments: Mapping[str, Any]) -> None:
    """Refuse the flags that ask for intervals or tests."""
    for keyword, flag in NEED_INTERVALS.items():
        require(
            not arguments.get(keyword),
            f"{flag} needs intervals, and a lasso or an elastic net has none, as the usual ones do not hold after "
            "selection. Leave it out, or use --penalty ridge.",
        )


def _coefficients(fit: Fit, exp: bool) -> list[Coefficient]:
    basis, aliased = fit.data.basis, set(fit.aliased)
    table = [
        Coefficient(name, "aliased" if at in aliased else "separated") for at, name in enumerate(basis.layout.names)
    ]
    estimates = basis.to_user(fit.solution.estimate)[fit.finite]
    with np.errstate(over="ignore"):
        for column, estimate, ratio in zip(basis.columns[fit.finite], estimates, np.exp(estimates), strict=True):
            ratio_field = float(ratio) if exp else None
            table[column] = replace(table[column], status="ok", estimate=float(estimate), exp_estimate=ratio_field)
    return table


def result_without_intervals(
    analysis: Analysis, options: BootstrapOptions, asked: QuestionOptions, progress: Progress, notices: Notices
) -> Result:
    """Its `bootstrap` has the method "none" and no resamples, so that the JSON keeps its shape."""
    fit, summary, rows, validation = analysis.fit, analysis.model_summary, analysis.data_summary, None
    assert analysis.penalized is not None
    size, level = fit.data.basis.size, asked.level
    # An estimand that a coefficient moves, and that yet has no variance, gets no interval. That is every estimand here.
    direction = np.random.default_rng(0).standard_normal((size, 1))
    uncertainty = Uncertainty((Covariance(direction, None, 0.0),), math.inf, False)
    details = Details(summary.dispersion, summary.dispersion, NO_ERRORS, analysis.reading)
    saved = capture(fit, analysis.dataset.encoder, np.zeros((size, 2)), uncertainty, [], summary, details, level)
    if analysis.holdout:
        saved, validation, rows = analysis.holdout.validate(saved, rows, level, notices)
    layout, reason = saved.encoder.layout, "no bootstrap, as intervals do not hold after selection"
    return Result(
        data=rows,
        model=summary,
        bootstrap=BootstrapSummary(
            "none", None, NO_ERRORS, 0, 0.0, 0, options.seed, level, False, reason, None, None, math.nan, math.nan, None
        ),
        coefficients=_coefficients(fit, asked.exp),
        roots=[],
        estimates=[],
        tests=[],
        warnings=notices.warnings,
        notes=notices.notes,
        replicates=np.zeros((0, len(fit.finite))),
        _root_values={},
        _exponentiated=asked.exp,
        _verbose=asked.verbose,
        _covariance_factor=np.full((len(fit.finite), 1), np.nan),
        _terms=describe_terms(layout),
        _shown=select(asked.show, layout) if asked.show else None,
        validation=validation,
        penalty=analysis.penalized.summary,
        _model=saved,
        timing=Timing(**progress.seconds, prepare=0.0, resample=0.0, total=progress.elapsed()),
    )
