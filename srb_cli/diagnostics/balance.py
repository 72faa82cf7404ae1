"""Whether the fitted values add up to the responses, which only a canonical link with an intercept ensures."""

import math
from functools import partial

from srb_cli.common.arrays import Array
from srb_cli.common.notices import Notices
from srb_cli.design.blocks import Block
from srb_cli.glm.fit import Fit
from srb_cli.glm.links import Link

# The relative gap that is warned of: in any model, and in a Tweedie model with an exposure, where it is systematic.
LARGE_GAP, GAP_WITH_EXPOSURE = 0.05, 0.01


def _totals(link: Link, coefficients: Array, block: Block) -> tuple[float, float, float]:
    mean = link.mean_in_place(block.predictor(coefficients))
    residuals = block.weigh(block.response - mean)
    return block.weighted_sum(mean), block.weighted_sum(block.response), float(residuals @ block.per_copy(residuals))


def check_balance(fit: Fit, notices: Notices) -> None:
    """Warn if the fitted total is far from the actual one, and further than the actual one's standard error."""
    family, link = fit.model.family, fit.model.link
    if family.means[0] < 0 and link.name != "log":
        return
    if link.name == family.canonical and (fit.data.basis.layout.predictors.intercept or fit.absorbed_rank):
        return
    fitted, actual, squares = fit.data.total(partial(_totals, link, fit.coefficients))
    gap = fitted / actual - 1 if actual > 0 else 0
    said = f"The fitted values add up to {abs(gap):.0%} {'more' if gap > 0 else 'less'} than the responses"
    exposed = link.name == "log" and fit.responses.offset_range[0] != fit.responses.offset_range[1]
    if family.option == "power" and exposed and abs(gap) > GAP_WITH_EXPOSURE:
        notices.warn(
            "tweedie_exposure",
            f"{said}, as R's do: with an exposure as an offset, a Tweedie model gives short policies too much weight. "
            "Fit the rate, loss / exposure, with the exposure as --weights.",
        )
    elif abs(gap) > LARGE_GAP and abs(fitted - actual) > math.sqrt(squares):
        notices.warn(
            "unbalanced",
            f"{said}. If totals matter, look for what the model misses with srb validate --by. A quasipoisson or "
            "logistic model with an intercept always balances.",
        )
