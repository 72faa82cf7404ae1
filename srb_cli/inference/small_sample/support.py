"""What each answer rests on, and so which interval holds for it: the bootstrap's, Student's or the likelihood's."""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.clusters import ClusterScheme
from srb_cli.bootstrap.schemes import PooledScheme, RobustScheme, Scheme
from srb_cli.common.arrays import Array, row_lengths
from srb_cli.common.classes import structure
from srb_cli.inference.small_sample.cluster_units import ClusterUnits
from srb_cli.inference.small_sample.likelihood import Profile, likelihood_weight, profile
from srb_cli.inference.small_sample.profile_search import SampledRows
from srb_cli.inference.small_sample.sample import Sample
from srb_cli.inference.small_sample.satterthwaite import RowUnits, Units
from srb_cli.inference.small_sample.student import student_share, to_normal, to_student

# If no residual can show more than this share of an answer's variance, it gets no interval.
MOST_UNSEEN = 0.1


@structure
class Judgement:
    """An entry for each answer. Where no interval can hold, the errors and degrees are NaN."""

    # Those that go with the degrees of freedom.
    errors: Array
    degrees: Array
    # The normal scores of the answers' Wald statistics.
    wald_scores: Array
    thinness: Array
    # The bootstrap's share in the interval, and the others' parts: its reach on each side, and the score for 0.
    bootstrap_share: Array
    below: Array
    above: Array
    scores: Array
    # The fewest degrees in any one kind of cluster, where there are several.
    fewest: Array | None = None

    @property
    def kinds(self) -> list[str | None]:
        return [
            None if math.isnan(degrees) else "likelihood" if thin else "bootstrap" if share == 1 else "student"
            for degrees, thin, share in zip(
                self.degrees, likelihood_weight(self.thinness), self.bootstrap_share, strict=True
            )
        ]

    def ends(self, estimates: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """From the bootstrap's own."""
        share = self.bootstrap_share
        return share * low + (1 - share) * estimates - self.below, share * high + (1 - share) * estimates + self.above


class JointJudgement(NamedTuple):
    # What to add to the answers' covariance, and the degrees of Hotelling's T-squared, or of a pooled variance.
    change: Array
    degrees: float
    hotelling: bool
    unseen: bool


class Support:
    def __init__(self, scheme: Scheme, sample: Sample | None, *, plain: bool) -> None:
        """If `plain`, every answer is left to the bootstrap."""
        self.fit, self.plain = scheme.fit, plain
        fit, residuals = scheme.fit, scheme.pool
        self.degrees, self.variance_ratio = math.inf, 1.0
        self._sampled: SampledRows | None = None
        # One for each kind of cluster.
        self._units: list[Units] = []
        self._multiway = len(scheme.counts) > 1
        if self._multiway:
            self.degrees = scheme.units - 1
        if isinstance(scheme, PooledScheme):
            if not (plain or residuals.fixed_variance):
                self.degrees = fit.residual_df
                # With Pearson's statistic, the interval is R's, and exact for normal errors.
                if fit.model.family.constant_variance and residuals.variance > 0:
                    self.variance_ratio = fit.pearson_dispersion / residuals.variance
            if sample and len(sample.probabilities) and residuals.variance > 0 and not fit.solution.on_boundary:
                self._sampled = SampledRows.of(fit, sample, residuals.variance * self.variance_ratio)
        elif sample and len(sample.probabilities):
            if isinstance(scheme, RobustScheme):
                self._units = [RowUnits(fit, sample)]
            elif isinstance(scheme, ClusterScheme):
                self._units = [
                    ClusterUnits(fit, sample, way, kind.of, math.sqrt(kind.count / (kind.count - 1)))
                    for way, kind in enumerate(scheme.clustering.dimensions)
                ]

    def judge(self, whitened: Array, estimates: Array, errors: Array, score: float) -> Judgement:
        """For answers a' beta with rows L^-1 a, their errors in closed form, and the normal score of the level."""
        lengths, count = row_lengths(whitened), len(estimates)
        divisors = np.where(lengths > 0, lengths, 1)
        variances, degrees = errors**2 * self.variance_ratio, np.full(count, float(self.degrees))
        fewest = degrees
        if self._units:
            directions = whitened / divisors[:, None]
            found = np.array(
                [[(each.change[0, 0], *each[1:]) for each in kind.each(directions)] for kind in self._units]
            )
            changes, fewest, unseen = found[:, :, 0].sum(axis=0), found[:, :, 1].min(axis=0), found[:, :, 2].max(axis=0)
            changes, degrees = (changes.clip(0), degrees) if self._multiway else (changes, fewest)
            # What the residuals cannot show is taken to be like the rest.
            variances = (variances + changes * lengths**2).clip(0) / (1 - unseen.clip(max=MOST_UNSEEN))
            variances[unseen > MOST_UNSEEN] = degrees[unseen > MOST_UNSEEN] = np.nan
        errors = np.sqrt(variances)
        with np.errstate(all="ignore"):
            statistics, criticals = np.where(estimates == 0, 0 * errors, estimates / errors), to_student(score, degrees)
        thin = Profile(*np.zeros((4, count)))
        if self._sampled is not None:
            thin = profile(self._sampled, whitened, divisors, statistics, criticals)

        likelihood = likelihood_weight(thin.sparsity)
        student, wald = (1 - likelihood) * student_share(degrees), to_normal(np.abs(statistics), degrees)
        below, above = (errors * (student * criticals + likelihood * reach) for reach in (thin.below, thin.above))
        scores = likelihood * to_normal(thin.statistics, degrees) + student * np.where(student > 0, wald, 0)
        share = (1 - likelihood) * (1 - student_share(degrees))
        return Judgement(errors, degrees, wald, thin.sparsity, share, below, above, scores, fewest)

    def judge_jointly(self, directions: Array, covariance: Array) -> JointJudgement:
        """For answers whose whitened rows are orthonormal, and their covariance in closed form."""
        if not self._units:
            return JointJudgement(covariance * (self.variance_ratio - 1), self.degrees, self._multiway, False)
        found = [kind.together(directions) for kind in self._units]
        unseen = max(each.unseen for each in found) * len(directions) > MOST_UNSEEN
        change = np.sum([each.change for each in found], axis=0)
        if self._multiway:
            # A covariance that is a difference may have little to spare, so it is only added to.
            values, vectors = np.linalg.eigh(change)
            change = vectors * values.clip(0) @ vectors.T
        return JointJudgement(change, self.degrees if self._multiway else found[0].degrees, True, unseen)
