"""A family with its link, and what the two make of each row."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import listed
from srb_cli.common.options import ModelOptions, choose, require
from srb_cli.design.blocks import Block
from srb_cli.glm.families import FAMILIES, Family
from srb_cli.glm.links import LINKS, Link, Mean
from srb_cli.linalg import sweeps

# Other names for a family, with the link that each implies.
SHORTHANDS = {"gaussian": ("linear", None), "logistic": ("binomial", "logit"), "probit": ("binomial", "probit")}
# The least of `third_derivative_ratios`. Where the third derivative vanishes, as at even odds, the fourth does not.
LEAST_THIRD_DERIVATIVE_RATIO = 0.25


class ClippedRows(NamedTuple):
    """Exact values for the rows whose predictor lies beyond the link's clipping, on the wrong side of their response.

    A large table can hold an outlier there at the optimum itself. Clipped, that row would pull too little, and its
    deviance would not change with its score.
    """

    indices: Array
    scores: Array
    observed_weights: Array
    # What the clipping leaves out, for all these rows together.
    further_deviance: float


def _find_clipped(link: Link, predictor: Array, clipped_scores: Array) -> ClippedRows | None:
    low, high = link.clipping
    if not link.logarithmic or (low <= predictor.min() and predictor.max() <= high):
        return None
    indices = np.flatnonzero(((predictor < low) & (clipped_scores > 0)) | ((predictor > high) & (clipped_scores < 0)))
    tail, edge = link.tail(predictor[indices]), link.tail(predictor[indices].clip(low, high))
    # The prior weight of the outcomes that the model all but rules out.
    weights = -clipped_scores[indices] / edge.slope
    further_deviance = 2 * float(weights @ (tail.loss - edge.loss))
    return ClippedRows(indices, -weights * tail.slope, weights * tail.curvature, further_deviance)


class Rows(NamedTuple):
    """A block at some coefficients. The score is X' scores, and the expected information is X' diag(weights) X.

    With prior weights w, scores = w (y - mu) mu' / V and weights = w mu'^2 / V, where mu' = d mu / d eta. Each has
    the shape (rows,), and neither is divided by the dispersion.
    """

    mean: Mean
    response: Array
    scores: Array
    weights: Array
    clipped: ClippedRows | None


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
        return self.family.binary

    @property
    def linear(self) -> bool:
        return self.canonical and self.link.name == "identity"

    @cached_property
    def predictor_range(self) -> tuple[float, float]:
        """The linear predictors whose means both the family and the link allow."""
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
        """The model with this `barrier`. Its responses are moved, so it no longer takes them to be 0 or 1."""
        return Model(self.family.for_responses(binary=False, grouped=self.family.grouped), self.link, barrier)

    def rows(self, block: Block, predictor: Array) -> Rows:
        """The means, scores and working weights at a linear predictor of shape (rows,), offset included."""
        mean, response = self.link.inverse(predictor), block.response
        for edge in self.reachable_edges if self.barrier else ():
            response = np.where(response == edge, abs(edge - self.barrier), response)
        scores, weights = self.family.residual(response, mean), mean.slope
        if not self.canonical:
            ratio = mean.slope / self.family.variance(mean)
            scores, weights = scores * ratio, weights * ratio
        scores = block.weigh(scores)
        if clipped := _find_clipped(self.link, predictor, scores):
            scores[clipped.indices] = clipped.scores
        return Rows(mean, response, scores, block.weigh(weights), clipped)

    def swept_rows(self, block: Block, coefficients: Array) -> sweeps.CanonicalRows | None:
        """`rows` and `deviance` by one compiled call, for logistic and Poisson models. None where there is none."""
        if not (compiled.available and self.canonical and (self.binary or self.family.variance_power == 1)):
            return None
        rows = block.response, block.weights, block.offset
        return sweeps.canonical_rows(block.matrix, coefficients, *rows, self.binary, -self.link.clipping[0])

    def deviance(self, block: Block, rows: Rows) -> float:
        """The block's weighted deviance, with what the clipping of the predictor leaves out."""
        deviance = block.weighted_sum(self.family.deviance(rows.response, rows.mean))
        return deviance + rows.clipped.further_deviance if rows.clipped else deviance

    def scores(self, block: Block, predictor: Array) -> Array:
        """`Rows.scores`, in a third of the time and less exact near the ends of the range. Overwrites `predictor`."""
        if self.link.name == "log" and (power := self.family.variance_power) is not None and not self.canonical:
            ratio = block.weigh(np.exp((1 - power) * predictor))
            mean = self.link.mean_in_place(predictor)
            return np.multiply(np.subtract(block.response, mean, out=mean), ratio, out=mean)
        if not self.canonical:
            return self.rows(block, predictor).scores
        mean = self.link.mean_in_place(predictor)
        return block.weigh(np.subtract(block.response, mean, out=mean))

    @property
    def score_form(self) -> tuple[bool, float, float] | None:
        """Where the scores are w (y - mean) e^(a eta) / (1 + b mean): whether the link is the logit, a and b."""
        if self.link.name == "log" and self.family.variance_power is not None:
            return False, 1 - self.family.variance_power, 0.0
        if self.link.name == "log" and math.isfinite(self.family.theta):
            return False, 0.0, 1 / self.family.theta
        return (True, 0.0, 0.0) if self.canonical and self.link.name == "logit" else None

    def _log_variance_derivative(self, mean: Mean) -> Array | float:
        """The derivative of the variance's logarithm with respect to the linear predictor."""
        if self.link.name == "log" and self.family.variance_power is not None:
            return self.family.variance_power
        return mean.slope * self.family.variance_slope(mean) / self.family.variance(mean)

    def third_derivative_ratios(self, predictor: Array, mean: Mean) -> Array | float:
        """|E l(3)| / |E l(2)| for each row: how fast its log-likelihood l, as a function of eta, leaves a parabola.

        That is |3 mu'' / mu' - 2 d log V / d eta|, from differentiating the score twice.
        """
        link_ratio = self.link.second_derivative_ratio(predictor, mean)
        ratios = np.abs(link_ratio if self.canonical else 3 * link_ratio - 2 * self._log_variance_derivative(mean))
        return np.maximum(ratios, LEAST_THIRD_DERIVATIVE_RATIO) if self.link.logarithmic else ratios

    def observed_weights(self, rows: Rows, predictor: Array) -> Array:
        """Minus each score's derivative in eta, so that X' diag(these) X is the observed information. May be < 0."""
        weights = rows.weights - rows.scores * (
            self.link.second_derivative_ratio(predictor, rows.mean) - self._log_variance_derivative(rows.mean)
        )
        if rows.clipped:
            weights[rows.clipped.indices] = rows.clipped.observed_weights
        return weights

    def root_weights(self, rows: Rows) -> Array:
        """The square roots of the working weights, with the sign of mu'. They scale X to the paper's matrix B."""
        roots = np.sqrt(rows.weights)
        return roots if self.canonical else np.copysign(roots, rows.mean.slope)


def choose_model(options: ModelOptions) -> Model:
    """The family and link that the options name, or InputError if they do not go together."""
    spelled = options.family.lower().replace("_", "-").replace(".", "-").replace("quasi-", "quasi")
    name = choose("--family", spelled, [*FAMILIES, *SHORTHANDS])
    name, implied = SHORTHANDS.get(name, (name, None))
    family = FAMILIES[name]()
    link = choose("--link", options.link, list(LINKS)) if options.link is not None else implied or family.links[0]
    require(implied in (None, link), f"--family {spelled} implies --link {implied}. For {link}, use --family binomial.")
    require(link in family.links, f"--link {link} does not suit --family {spelled}. Use one of {listed(family.links)}.")
    for other in FAMILIES.values():
        if other.option and other.option != family.option:
            require(getattr(options, other.option) is None, f"--{other.option} applies to --family {other.name} only.")
    require(options.trials is None or family.has_trials, "--trials applies to the binomial families only.")
    require(
        not options.firth or family.allows_firth,
        "--firth applies to the binomial and Poisson families only.",
    )
    return Model(family.with_option(getattr(options, family.option)) if family.option else family, LINKS[link])
