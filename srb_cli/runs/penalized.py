"""The steps that a penalty adds to `fit`: its refusals, its fit, and what its user should be told."""

from typing import NamedTuple

from srb_cli.common.errors import InputError, counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, PenaltyOptions, QuestionOptions, require
from srb_cli.design.basis import Basis
from srb_cli.design.data import Data
from srb_cli.design.encoder import Encoder
from srb_cli.design.specification import Predictors
from srb_cli.formula.settings import Settings
from srb_cli.formula.smooths import knots_of, margins_of
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary
from srb_cli.inference.uncertainty import Uncertainty
from srb_cli.penalties.elimination import Eliminated, hand_on
from srb_cli.penalties.fitting import SmoothedFit, fit_elastic_net, fit_smooths
from srb_cli.penalties.summaries import Summarizer
from srb_cli.penalties.terms import largest_random_intercept
from srb_cli.penalties.terms import recode as recode
from srb_cli.postfit.model_file import NO_INTERVALS
from srb_cli.results.fit import Coefficient
from srb_cli.results.penalties import PenaltySummary, SmoothTerm

# A smooth that uses this fraction of its columns is held back by their number, and not by its penalty.
NEARLY_FULL = 0.9
# The effective degrees of freedom below which a random intercept has no variance to speak of.
VANISHED = 1e-3


class Penalized(NamedTuple):
    """What a penalized fit has beside its `Fit`: smooths and random intercepts, or else the summary of --penalty."""

    smoothed: SmoothedFit | None = None
    eliminated: Eliminated | None = None
    summary: PenaltySummary | None = None

    def describe(
        self, uncertainty: Uncertainty, variance: float, asked: QuestionOptions
    ) -> tuple[list[SmoothTerm], list[Coefficient]]:
        """The `smooths` of the result, and the coefficients that the fit which was handed on lacks."""
        if self.smoothed is None:
            return [], []
        summarizer = Summarizer(self.smoothed, uncertainty, variance, asked.level)
        return summarizer.terms(), summarizer.levels(self.eliminated, asked.exp) if self.eliminated else []


def check_combination(
    predictors: Predictors, options: ModelOptions, penalties: PenaltyOptions | None, bootstrap: BootstrapOptions
) -> None:
    """Refuse what a penalized fit cannot be combined with. `penalties` is None for a command that fits none."""
    term = next((term.name for term in predictors.terms if term.is_penalized), None)
    if penalties is None:
        raise InputError(f"The paper's bootstraps, which this command compares, cannot take {term}. Use srb fit.")
    require(not (term and penalties.penalty), f"--penalty cannot be combined with {term}, which has its own. Keep one.")
    cures = {
        "absorbed effects": (predictors.absorbed, "Give those factors as terms, or as random intercepts: (1 | g)."),
        "a survey design": (bootstrap.errors == "survey", "Pass --weights and --cluster in its place."),
        "--firth": (options.firth, "Keep one."),
        "--max-vif": (options.max_vif, "Keep one."),
        "--method rb": (bootstrap.method == "rb", "Leave that out: the classical bootstrap knows no penalty."),
        "--fold paper": (bootstrap.fold == "paper", "Leave that out: the paper's fold knows no penalty."),
    }
    for other, (given, cure) in cures.items():
        require(not given, f"{term or '--penalty'} cannot be combined with {other}. {cure}")


def resampled_sizes(basis: Basis) -> list[int]:
    """The cells of each coded term, but for a random intercept that is eliminated before the bootstrap."""
    predictors, number = basis.layout.predictors, largest_random_intercept(basis.layout)
    gone = None if number is None else predictors.terms[number]
    return [size for term, size in zip(predictors.coded_terms, basis.sizes, strict=True) if term != gone]


def fit_penalized(
    data: Data,
    model: Model,
    responses: ResponseSummary,
    options: PenaltyOptions,
    bootstrap: BootstrapOptions,
    notices: Notices,
    *,
    estimate_shape: bool,
) -> tuple[Fit, Penalized]:
    """The fit with a parameter for every column."""
    if not options.penalty:
        smoothed = fit_smooths(data, model, responses, estimate_shape=estimate_shape)
        _check_sizes(smoothed, notices)
        _check_variances(smoothed, notices)
        return smoothed.fit, Penalized(smoothed)
    fit, summary = fit_elastic_net(
        data,
        model,
        responses,
        options,
        bootstrap.seed,
        clustered=bool(bootstrap.cluster),
        estimate_shape=estimate_shape,
    )
    _report_penalty(summary, notices)
    return fit, Penalized(summary=summary)


def for_inference(fit: Fit, penalized: Penalized, encoder: Encoder, notices: Notices) -> tuple[Fit, Penalized, Encoder]:
    """The same fit as the bootstrap and the model file take it."""
    if penalized.smoothed is None:
        return fit, penalized, encoder
    fit, encoder, eliminated = hand_on(penalized.smoothed, encoder)
    if eliminated:
        notices.note(
            "eliminated_levels",
            f"{eliminated.smooth.term.name} has {counted(len(eliminated.names) - 1, 'level')}, too many to resample. "
            "Each has its interval here, but a saved model treats them as absorbed: its predictions have no intervals.",
        )
    return fit, penalized._replace(eliminated=eliminated), encoder


def _check_sizes(smoothed: SmoothedFit, notices: Notices) -> None:
    for smooth in (each for each in smoothed.smooths if not each.term.is_random):
        margins = margins_of(smooth.term.variables[0].expression.tree)
        could_grow = all(len(knots_of(each)) == Settings(each).number("k") for each in margins)
        edf, size = smoothed.edfs[smooth.parameters].sum(), len(smooth.term.columns)
        if could_grow and edf > NEARLY_FULL * size:
            notices.note(
                "smooth_size",
                f"{quoted(smooth.term.name)} uses {edf:.1f} of its {size} degrees of freedom, so it may be too stiff. "
                f"See whether it changes with k = {2 * (size + 1)}.",
            )


def _check_variances(smoothed: SmoothedFit, notices: Notices) -> None:
    for smooth in smoothed.smooths:
        if smooth.term.is_random and smoothed.edfs[smooth.parameters].sum() < VANISHED:
            notices.warn(
                "zero_variance",
                f"The levels of {smooth.term.name} differ no more than by chance, so their standard deviation is "
                "estimated as 0. Their intervals take that as known, and are too narrow. The fit is that without them.",
            )


def _report_penalty(summary: PenaltySummary, notices: Notices) -> None:
    if summary.alpha:
        notices.note("no_intervals", NO_INTERVALS)
    if summary.rule and summary.lambda_min == summary.path[-1].strength:
        notices.note(
            "end_of_path",
            "The least lambda that was tried cross-validates best, so these rows may need no penalty, or can be "
            "fitted almost perfectly.",
        )
