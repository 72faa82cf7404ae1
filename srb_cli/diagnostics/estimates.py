"""Warns of terms that too few rows or clusters decide, and of biased estimates."""

import math
from collections.abc import Sequence

import numpy as np

from srb_cli.bootstrap.clusters import ClusterScheme
from srb_cli.bootstrap.schemes import Scheme
from srb_cli.common.arrays import Array, row_lengths
from srb_cli.common.errors import counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.covariance.bread import FittedBlock
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model
from srb_cli.inference.errors import Account
from srb_cli.inference.small_sample.sample import squared_weight_changes
from srb_cli.inference.uncertainty import Margins
from srb_cli.linalg.symmetric import spans

# In standard errors. It costs a 95% interval about two points of coverage.
LARGEST_BIAS = 0.4
NEGLIGIBLE_BIAS = 0.2
FEW_ROWS_PER_LEVEL = 20
# Student's interval is then over 30% wider than the normal one.
FEW_DF = 5
# The fraction of an absorbed factor's levels that may cross clusters without a note.
FEW_SPREAD = 0.1


def check_intervals(account: Account, names: list[str], margins: Margins, unit: str, notices: Notices) -> None:
    """Warns of terms that have no interval, and of those that a few clusters of several dimensions decide."""
    lost = [name for name, df in zip(names, margins.df, strict=True) if np.isnan(df)]
    # An exact fit has no variance at all, and has had its own note.
    if lost and not notices.has("exact_fit"):
        if account.uncertainty.unit_leverage:
            cause = (
                f"{'each rests' if lost[1:] else 'it rests'} on a single {unit}, as a {unit}'s own level does, and "
                f"one {unit} cannot show its own error"
            )
        else:
            cause = f"the estimated variance is not positive, as when the {unit}s are too few or are fitted exactly"
        notices.warn(
            "singular_scores", f"No interval can hold for {listed(lost)}: {cause}. Other terms are unaffected."
        )
    if account.units[1:]:
        factor = account.uncertainty.covariances[0].factor
        fewest = np.min([each.each_df(factor / row_lengths(factor)[:, None]) for each in account.units], axis=0)
        if doubtful := np.flatnonzero((fewest < FEW_DF) & (fewest < margins.df / 3)).tolist():
            notices.warn(
                "few_effective_clusters",
                f"A few clusters decide {listed(names[index] for index in doubtful)}, as when few are treated. "
                "With several clustering dimensions the intervals are then too narrow. With one --cluster they hold.",
            )


def check_incidental(fit: Fit, wald_scores: Array, notices: Notices) -> None:
    """Neyman and Scott's (1948) incidental parameters. Slopes come out too large by about one over the rows a level."""
    if not (fit.absorbed_rank and fit.model.family.has_trials):
        return
    fraction = (
        fit.absorbed_rank / fit.responses.weight
        if fit.responses.most_trials.value > 1
        else fit.absorbed_rank / fit.data.observations
    )
    bias = fraction * np.nanmax(wald_scores, initial=0)
    if fraction > 1 / FEW_ROWS_PER_LEVEL or bias > LARGEST_BIAS:
        notices.warn(
            "incidental_parameters",
            f"There are only {1 / fraction:,.0f} rows for each absorbed level, so a binary model's slopes are biased "
            f"away from 0, by very roughly {fraction:.0%}, and the intervals do not allow for that. A linear or "
            "Poisson model has no such bias.",
        )


def check_crossing(scheme: Scheme, absorbed: Sequence[str], clusters: Sequence[str], notices: Notices) -> None:
    """A short level's effect carries one cluster's shared error into another, unless that error is absorbed too."""
    fit, spread_over = scheme.fit, isinstance(scheme, ClusterScheme) and scheme.clustering.spread_over
    short = FEW_ROWS_PER_LEVEL * np.array(fit.absorbed_sizes) > fit.data.observations
    if not (spread_over and short.any() and fit.data.basis.size):
        return
    # The fraction of each factor's levels that have rows in several clusters: (dimensions, factors).
    factors = spans(0, fit.absorbed_sizes)
    spread = np.array([[spread_over((each,))[span].mean() for span in factors] for each in range(len(clusters))])
    # A factor that lies within the clusters absorbs them.
    crossing, unabsorbed = short & (spread > FEW_SPREAD).all(axis=0), spread.all(axis=1)
    if crossing.any() and unabsorbed.any():
        factor, cluster = quoted(absorbed[int(crossing.argmax())]), quoted(clusters[int(unabsorbed.argmax())])
        notices.note(
            "absorbed_across_clusters",
            f"The levels of {factor} have few rows, and cross the clusters of {cluster}. The interval of a predictor "
            f"that is alike within those clusters can then be too narrow. Absorb {cluster} too, if you can.",
        )


def check_theta(fit: Fit, notices: Notices) -> None:
    """For a fit whose shape was estimated. Absorbed effects fit part of the noise, which then seems smaller."""
    if fit.model.family.counts and FEW_ROWS_PER_LEVEL * fit.absorbed_rank > fit.data.observations:
        notices.warn(
            "incidental_parameters",
            f"There are only {fit.data.observations / fit.absorbed_rank:,.0f} rows for each absorbed level, so theta "
            "is biased upward: often by a third at 10 rows a level, and several times over at 3. The slopes are hardly "
            "affected. Use --cluster for their errors, or --family poisson, which needs no theta.",
        )


def bias_scores(model: Model, dispersion: float, rows: int, fitted: FittedBlock) -> Array | None:
    """The block's part of X' (h mu'' / mu') / 2, in block columns, or None where the bias is sure to be negligible."""
    if model.linear:
        return None
    block, leverages = fitted.block, fitted.own_leverages
    leverages = leverages if block.counts is None else leverages * block.counts
    # By Cauchy's inequality, this bounds the bias in standard errors if all blocks were like this one.
    squares = dispersion * float(leverages @ squared_weight_changes(model, fitted)) * rows / len(leverages)
    if not math.sqrt(squares) / 2 > NEGLIGIBLE_BIAS:
        return None
    ratios = model.link.second_derivative_ratio(fitted.predictor, fitted.rows.mean)
    return block.matrix.transposed_times(leverages * ratios) / 2


def check_bias(
    fit: Fit, variance: float, scores: Array | None, names: list[str], sparsity: Array, notices: Notices
) -> None:
    """Warns of a large first-order bias (Cordeiro and McCullagh, 1991), from the sum of `bias_scores`.

    A term with sparse events has a bias of half its sparsity, which its likelihood interval allows for.
    """
    if fit.firth or fit.absorbed_rank or scores is None or not fit.model.family.allows_firth:
        return
    whitened = fit.whitened_terms
    biases = np.abs(whitened @ fit.inverse_factor.times(scores[fit.data.basis.indexes]))
    biases *= variance**0.5 / row_lengths(whitened)
    biased = (biases > LARGEST_BIAS) & (biases > sparsity)
    if biased.any() and not fit.solution.on_boundary:
        worst = int(np.argmax(biases * biased))
        notices.warn(
            "biased",
            f"The model has many terms for its events, which biases {counted(int(biased.sum()), 'estimate')}: that of "
            f"{quoted(names[worst])} by about {biases[worst]:.1f} standard errors. --firth removes this bias.",
        )
