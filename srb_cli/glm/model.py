"""A family with its link, and what the two make of each row."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, listed
from srb_cli.common.options import ModelOptions, check_positive, choose, require
from srb_cli.design.blocks import Block
from srb_cli.glm.families import FAMILIES, Binomial, Family, NegativeBinomial, Poisson, PowerVariance, Tweedie
from srb_cli.glm.links import LINKS, Link, Mean
from srb_cli.glm.tails import Stranded, find_stranded
from srb_cli.linalg import sweeps

# Other names for a family, with the link that each implies.
SHORTHANDS = {"gaussian": ("linear", None), "logistic": ("binomial", "logit"), "probit": ("binomial", "probit")}
# Stands in for the fourth derivative where the third vanishes, as at even odds.
LEAST_SKEW = 0.25


class Rows(NamedTuple):
    """A block at some coefficients. The score is X' scores, and the expected information is X' diag(weights) X."""

    mean: Mean
    response: Array
    scores: Array
    weights: Array
    stranded: Stranded | None


@structure
class Model:
    family: Family
    link: Link
    # How far responses on a reachable edge are moved inward, which acts as a logarithmic barrier.
    barrier: float = 0.0

    @property
    def canonical(self) -> bool:
        return self.link.name == self.family.canonical

    @property
    def binary(self) -> bool:
        """Whether every response is known to be 0 or 1."""
        return isinstance(self.family, Binomial) and self.family.binary

    @property
    def linear(self) -> bool:
        return self.canonical and self.link.name == "identity"

    @cached_property
    def predictor_range(self) -> tuple[float, float]:
        low, high = max(self.family.means[0], self.link.means[0]), min(self.family.means[1], self.link.means[1])
        ends = sorted([self.link.at(low), self.link.at(high)])
        return (-math.inf, math.inf) if low == -math.inf else (ends[0], ends[1])

    @property
    def bounded(self) -> bool:
        return any(map(math.isfinite, self.predictor_range))

    @cached_property
    def reachable_edges(self) -> list[float]:
        """Means at which an optimum can lie on the boundary."""
        return [edge for edge in self.family.edges if math.isfinite(self.link.at(edge))]

    @cached_property
    def distant_edges(self) -> list[float]:
        """Means that take an infinite predictor, and so allow separation."""
        return [edge for edge in self.family.edges if math.isinf(self.link.at(edge))]

    def sides(self, response: Array) -> Array:
        """For each row, the direction in which the predictor can go forever while its fit improves, or 0."""
        sides = np.zeros(len(response))
        for edge in self.distant_edges:
            sides += math.copysign(1, self.link.at(edge)) * (response == edge)
        return sides

    def with_barrier(self, barrier: float) -> "Model":
        family = replace(self.family, binary=False) if isinstance(self.family, Binomial) else self.family
        return Model(family, self.link, barrier)

    def rows(self, block: Block, predictor: Array) -> Rows:
        mean, response = self.link.inverse(predictor), block.response
        for edge in self.reachable_edges if self.barrier else ():
            response = np.where(response == edge, abs(edge - self.barrier), response)
        scores, weights = self.family.residual(response, mean), mean.slope
        if not self.canonical:
            ratio = mean.slope / self.family.variance(mean)
            scores, weights = scores * ratio, weights * ratio
        scores = block.weigh(scores)
        if stranded := find_stranded(self.link, predictor, scores):
            scores[stranded.places] = stranded.scores
        return Rows(mean, response, scores, block.weigh(weights), stranded)

    def swept_rows(self, block: Block, coefficients: Array) -> sweeps.CanonicalRows | None:
        """For the two commonest models, one compiled call stands for some thirty of NumPy's. None where it cannot."""
        if not (compiled.available and self.canonical and (self.binary or isinstance(self.family, Poisson))):
            return None
        rows = block.response, block.weights, block.offset
        return sweeps.canonical_rows(block.matrix, coefficients, *rows, self.binary, -self.link.clipping[0])

    def deviance(self, block: Block, rows: Rows) -> float:
        clipped = block.weighted_sum(self.family.deviance(rows.response, rows.mean))
        return clipped + rows.stranded.further_deviance if rows.stranded else clipped

    def scores(self, block: Block, predictor: Array) -> Array:
        """Those of `rows`, with less care near the ends of the range and in a third of the time. Spends `predictor`."""
        if self.link.name == "log" and isinstance(self.family, PowerVariance) and not self.canonical:
            ratio = block.weigh(np.exp((1 - self.family.power) * predictor))
            mean = self.link.mean_in_place(predictor)
            return np.multiply(np.subtract(block.response, mean, out=mean), ratio, out=mean)
        if not self.canonical:
            return self.rows(block, predictor).scores
        mean = self.link.mean_in_place(predictor)
        return block.weigh(np.subtract(block.response, mean, out=mean))

    @property
    def score_form(self) -> tuple[bool, float, float] | None:
        """Where the scores are w (y - mean) e^(a eta) / (1 + b mean): whether the link is the logit, a and b."""
        if self.link.name == "log" and isinstance(self.family, PowerVariance):
            return False, 1 - self.family.power, 0.0
        if self.link.name == "log" and isinstance(self.family, NegativeBinomial):
            return False, 0.0, 1 / self.family.theta
        return (True, 0.0, 0.0) if self.link.name == "logit" else None

    def _log_variance_derivative(self, mean: Mean) -> Array:
        """The derivative of the variance's logarithm with respect to the linear predictor."""
        return mean.slope * self.family.variance_slope(mean) / self.family.variance(mean)

    def third_derivative_ratios(self, predictor: Array, mean: Mean) -> Array | float:
        """The size of each row's expected third derivative of the log-likelihood, over its second."""
        bend = self.link.second_derivative_ratio(predictor, mean)
        skews = np.abs(bend if self.canonical else 3 * bend - 2 * self._log_variance_derivative(mean))
        return np.maximum(skews, LEAST_SKEW) if self.link.logarithmic else skews

    def observed_weights(self, rows: Rows, predictor: Array) -> Array:
        """For the observed information. Some may be negative."""
        weights = rows.weights - rows.scores * (
            self.link.second_derivative_ratio(predictor, rows.mean) - self._log_variance_derivative(rows.mean)
        )
        if rows.stranded:
            weights[rows.stranded.places] = rows.stranded.observed_weights
        return weights

    def root_weights(self, rows: Rows) -> Array:
        """What scales a row of X to a row of B, sign included."""
        roots = np.sqrt(rows.weights)
        return roots if self.canonical else np.copysign(roots, rows.mean.slope)


def choose_model(options: ModelOptions) -> Model:
    spelled = options.family.lower().replace("_", "-").replace(".", "-").replace("quasi-", "quasi")
    name = choose("--family", spelled, [*FAMILIES, *SHORTHANDS])
    name, implied = SHORTHANDS.get(name, (name, None))
    family = FAMILIES[name]()
    link = choose("--link", options.link, list(LINKS)) if options.link is not None else implied or family.links[0]
    require(implied in (None, link), f"--family {spelled} implies --link {implied}. For {link}, use --family binomial.")
    require(link in family.links, f"--link {link} does not suit --family {spelled}. Use one of {listed(family.links)}.")
    require(options.power is None or name == "tweedie", "--power applies to --family tweedie only.")
    require(options.theta is None or name == "negative-binomial", "--theta applies to --family negative-binomial only.")
    require(options.trials is None or isinstance(family, Binomial), "--trials applies to the binomial families only.")
    require(
        not options.firth or isinstance(family, Binomial | Poisson),
        "--firth applies to the binomial and Poisson families only.",
    )
    if name == "tweedie":
        if options.power is None or not 1 <= options.power <= 10:
            raise InputError("--family tweedie needs --power, from 1 to 10. For claims with zeros, try --power 1.5.")
        family = Tweedie(options.power)
    if options.theta is not None:
        check_positive("--theta", options.theta)
        family = NegativeBinomial(options.theta)
    return Model(family, LINKS[link])
