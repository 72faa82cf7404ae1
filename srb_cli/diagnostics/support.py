"""Tells the user of the terms that rest on little, and of biased estimates."""

import numpy as np

from srb_cli.bootstrap.residuals import Residuals
from srb_cli.common.arrays import row_lengths
from srb_cli.common.errors import counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.glm.families import Binomial, Poisson
from srb_cli.glm.fit import Fit
from srb_cli.inference.small_sample.support import Judgement

# In standard errors. It costs a 95% interval about two points of coverage.
LARGEST_BIAS = 0.4
FEW_ROWS_PER_LEVEL = 20
# Student's interval is then over 30% wider than the normal one.
FEW_DEGREES = 5


def check_intervals(names: list[str], judgement: Judgement, unit: str, notices: Notices) -> None:
    if lost := [name for name, degrees in zip(names, judgement.degrees, strict=True) if np.isnan(degrees)]:
        notices.warn(
            "singular_scores",
            f"No interval can hold for {listed(lost)}: {'each rests' if lost[1:] else 'it rests'} on a single {unit}, "
            f"as a {unit}'s own level does, and one {unit} cannot show its own error. Other terms are unaffected.",
        )
    fewest = judgement.degrees if judgement.fewest is None else judgement.fewest
    if doubtful := np.flatnonzero((fewest < FEW_DEGREES) & (fewest < judgement.degrees / 3)).tolist():
        notices.warn(
            "few_effective_clusters",
            f"A few clusters decide {listed(names[place] for place in doubtful)}, as when few are treated. "
            "With several kinds of cluster the intervals are then too narrow. With one --cluster they hold.",
        )


def check_incidental(fit: Fit, judgement: Judgement, notices: Notices) -> None:
    """Neyman and Scott's (1948) incidental parameters. Slopes come out too large by about one over the rows a level."""
    if not (fit.absorbed_rank and isinstance(fit.model.family, Binomial)):
        return
    share = (
        fit.absorbed_rank / fit.responses.weight
        if fit.responses.most_trials.value > 1
        else fit.absorbed_rank / fit.data.observations
    )
    bias = share * np.nanmax(judgement.wald_scores, initial=0)
    if share > 1 / FEW_ROWS_PER_LEVEL or bias > LARGEST_BIAS:
        notices.warn(
            "incidental_parameters",
            f"There are only {1 / share:,.0f} rows for each absorbed level, so a binary model's slopes are biased away "
            f"from 0, by very roughly {share:.0%}, and the intervals do not allow for that. A linear or Poisson model "
            "has no such bias.",
        )


def check_bias(fit: Fit, residuals: Residuals, names: list[str], judgement: Judgement, notices: Notices) -> None:
    """The first-order bias (Cordeiro and McCullagh, 1991). A thin term's own, half its thinness, is let be."""
    if (
        fit.firth
        or fit.absorbed_rank
        or residuals.bias_scores is None
        or not isinstance(fit.model.family, Binomial | Poisson)
    ):
        return
    whitened = fit.whitened_terms
    biases = np.abs(whitened @ fit.inverse_factor.times(residuals.bias_scores))
    biases *= residuals.variance**0.5 / row_lengths(whitened)
    biased = (biases > LARGEST_BIAS) & (biases > judgement.thinness)
    if biased.any() and not fit.solution.on_boundary:
        worst = int(np.argmax(biases * biased))
        notices.warn(
            "biased",
            f"The model has many terms for its events, which biases {counted(int(biased.sum()), 'estimate')}: that of "
            f"{quoted(names[worst])} by about {biases[worst]:.1f} standard errors. --firth removes this bias.",
        )
