"""What a fit's table and its picture share: which terms they show, and how they name and round them."""

import math

from srb_cli.glm.families import FAMILIES
from srb_cli.report.formats.page import number
from srb_cli.results.fit import Coefficient, Estimate, FitDocument, ModelSummary

NO_RATIO = "exp(estimate)"
GEOMETRIC = "Ratio of geometric means"
MOST_RATIO_DIGITS = 15
LARGEST_EXPONENT = 700


def shown_coefficients(result: FitDocument) -> list[Coefficient]:
    if result._shown is None:
        return [each for each in result.coefficients if not result._terms[each.term].is_penalized]
    positions = {name: index for index, name in enumerate(result._shown)}
    return sorted(
        (each for each in result.coefficients if each.term in positions), key=lambda each: positions[each.term]
    )


def kind_of_model(model: ModelSummary) -> str:
    """Such as "Logistic" or "Gamma, log link"."""
    family = FAMILIES[model.family]
    name = family.titles_by_link.get(model.link) or f"{family.title or model.family.capitalize()}, {model.link} link"
    return name + ", bias-reduced" * model.firth + ", by two-stage least squares" * bool(model.endogenous)


def response_of(model: ModelSummary) -> str:
    return model.response + ("" if model.event is None else f" = {model.event}")


def link_ratio(model: ModelSummary) -> str:
    """What exp(coefficient) is under the model's link."""
    if model.link == "log":
        return FAMILIES[model.family].log_link_ratio
    return {"logit": "Odds ratio", "cloglog": "Hazard ratio"}.get(model.link, NO_RATIO)


def ratio_name(result: FitDocument) -> str:
    if result.model.link == "identity" and all(each.code != "exp_link" for each in (*result.warnings, *result.notes)):
        # The fit has found the response to be a logarithm.
        return GEOMETRIC
    return link_ratio(result.model)


def digits_apart(estimate: float | None, error: float | None) -> int:
    """Enough to show the ends of an interval apart."""
    if estimate and error and math.isfinite(ratio := abs(estimate) / error):
        return min(max(math.ceil(math.log10(max(ratio, 1))) + 2, 4), 7)
    return 4


def figures(estimand: Coefficient | Estimate) -> list[str]:
    """The estimate and its interval."""
    digits = digits_apart(estimand.estimate, estimand.std_error)
    return [number(value, digits) for value in (estimand.estimate, estimand.ci_low, estimand.ci_high)]


def ratio_figures(coefficient: Coefficient) -> list[str]:
    """The ratio for a slope in small units is 1.0000 and something, and that something is the estimand."""
    size = abs(coefficient.estimate or 0)
    # An exact fit's standard error is rounding, and no reason for more digits.
    step = max(coefficient.std_error or size, size / 1000) or 1
    digits = min(max(math.ceil(-math.log10(min(step, 1))) + 2, 4), MOST_RATIO_DIGITS)
    logarithms = coefficient.estimate, coefficient.ci_low, coefficient.ci_high
    ratios = coefficient.exp_estimate, coefficient.exp_ci_low, coefficient.exp_ci_high
    return [
        # A ratio beyond the range of floats must not pass for an infinite end.
        f"exp({number(logarithm)})"
        if logarithm and LARGEST_EXPONENT < abs(logarithm) < math.inf
        else number(ratio, digits)
        for logarithm, ratio in zip(logarithms, ratios, strict=True)
    ]
