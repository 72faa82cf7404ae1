"""A new response about its mean: the distribution of the family's kind that has a given mean and variance."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.families import Binomial, Gaussian, InverseGaussian, NegativeBinomial, PowerVariance
from srb_cli.glm.links import Mean
from srb_cli.glm.model import Model
from srb_cli.postfit.model_file import SavedModel

# Counts with less than this share of Poisson's variance are taken to be no counts.
LEAST_COUNT_DISPERSION = 0.8
MOST_SUMMED_TRIALS = 200
NARROWEST_SEARCHED = 1e-6
TINY = 1e-9


@structure
class Noise:
    model: Model
    dispersion: float
    # Those of the dispersion's estimate.
    degrees: float
    # "normal", "events", "counts", "compound", "gamma" or "inverse-gaussian".
    kind: str

    @classmethod
    def of(cls, saved: SavedModel) -> Noise:
        details, family = saved.require_details("--interval response"), saved.model.family
        # R fixes the dispersion of counts at 1. The pool's is what the data show, and what the replicates have.
        dispersion = details.dispersion if family.estimates_dispersion else details.variance
        power = family.power if isinstance(family, PowerVariance) else np.nan
        kinds = {
            "normal": isinstance(family, Gaussian),
            "events": isinstance(family, Binomial),
            "counts": isinstance(family, NegativeBinomial) or power == 1,
            "compound": power < 2,
            "inverse-gaussian": isinstance(family, InverseGaussian),
        }
        kind = next((name for name, holds in kinds.items() if holds), "gamma")
        return cls(saved.model, dispersion, np.inf if saved.model.binary else saved.residual_df, kind)

    def sizes(self, block: Block) -> Array:
        """What divides a response's variance: its weight and its trials."""
        weights = None if self.model.binary and block.trials is None else block.weights
        return np.ones(len(block.response)) if weights is None else block.per_copy(weights)

    def variances(self, mean: Mean, sizes: Array) -> Array:
        variances = self.model.family.variance(mean).clip(0)
        if self.kind != "events":
            return self.dispersion * variances / sizes
        # One trial cannot vary more or less than its mean says.
        return variances if self.model.binary and not self._grouped else self.dispersion * variances / sizes

    @property
    def _grouped(self) -> bool:
        return isinstance(self.model.family, Binomial) and self.model.family.grouped

    def quantiles(self, share: float, means: Array, variances: Array, sizes: Array) -> Array:
        """Of single responses. Counts and events are whole once they are multiplied by their sizes."""
        from scipy import special

        totals, spreads = means * sizes, variances * sizes**2
        if self.kind == "normal":
            return np.asarray(means + special.ndtri(share) * np.sqrt(variances))
        if self.kind == "events":
            return self._share_quantiles(share, means, variances, sizes)
        if self.kind == "counts" and self.dispersion >= LEAST_COUNT_DISPERSION:
            excess = np.maximum(spreads / totals - 1, TINY)
            guess = _gamma_quantiles(share, totals, totals * (1 + excess))
            below = _least_count(
                share,
                guess,
                lambda counts, rows: special.betainc(totals[rows] / excess[rows], counts + 1, 1 / (1 + excess[rows])),
            )
            return below / sizes
        if self.kind == "compound":
            # Nothing, or else a gamma variable with the two moments that are left.
            some = -np.expm1(-self._claims(means, variances))
            rest = ((share - 1 + some) / some).clip(0)
            return _gamma_quantiles(rest, means / some, (variances + means**2) / some - (means / some) ** 2)
        if self.kind == "inverse-gaussian":
            return _inverse_gaussian_quantiles(share, means, variances)
        return _gamma_quantiles(share, means, variances)

    def _claims(self, means: Array, variances: Array) -> Array:
        """How many gamma variables a Tweedie one is the sum of, on average."""
        assert isinstance(self.model.family, PowerVariance)
        return means**2 / ((2 - self.model.family.power) * variances)

    def _share_quantiles(self, share: float, means: Array, variances: Array, sizes: Array) -> Array:
        from scipy.special import betaincinv, betaln

        trials, means, excess = np.rint(sizes), means.clip(1e-15, 1 - 1e-15), variances / (means * (1 - means))
        strength = 1 / excess.clip(TINY, 1 - TINY) - 1
        result = betaincinv(means * strength, (1 - means) * strength, share)
        whole = (np.abs(sizes - trials) < TINY) & ((trials > 1) | self.model.binary | self._grouped)
        result = np.where(whole, np.rint(result * trials) / trials, result)
        # With few trials, the beta-binomial's chances are summed.
        few = whole & (trials <= MOST_SUMMED_TRIALS)
        trials, means = trials[few], means[few]
        strength = 1 / ((excess[few] * trials - 1) / np.maximum(trials - 1, 1)).clip(1e-7, 1 - 1e-7) - 1
        first, second = means * strength, (1 - means) * strength
        chance, reached, events = betaln(first, second + trials) - betaln(first, second), 0 * means, 0 * means
        for count in range(int(trials.max(initial=0))):
            reached += np.exp(chance)
            events += (reached < share) & (count < trials)
            chance += np.log((trials - count) * (count + first) / ((count + 1) * (trials - count - 1 + second)))
        result[few] = events / trials
        return np.asarray(np.where(result < 1e-300, 0, result))

    def draw_totals(
        self, random: np.random.Generator, means: Array, variances: Array, trials: float, whole: bool
    ) -> Array:
        """One total for each mean. If `whole`, it is a sum of counts or events with no weights."""
        if self.kind == "normal":
            return random.normal(means, np.sqrt(variances))
        means, variances = means.clip(1e-100), variances.clip(1e-200)
        if self.kind == "events":
            return _draw_events(random, means, variances, trials, whole and (self.model.binary or self._grouped))
        if self.kind == "counts" and whole and self.dispersion >= LEAST_COUNT_DISPERSION and means.max() < 1e15:
            excess = np.maximum(variances / means - 1, TINY)
            return random.poisson(random.gamma(means / excess, excess)).astype(np.float64)
        if self.kind == "compound" and (claims := self._claims(means, variances)).max() < 1e15:
            shape = 1 / (claims * variances / means**2 - 1)
            return random.gamma(random.poisson(claims) * shape, means / (claims * shape))
        if self.kind == "inverse-gaussian":
            return random.wald(means, means**3 / variances)
        return random.gamma(means**2 / variances, variances / means)


def _draw_events(random: np.random.Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
    shares = (means / trials).clip(1e-15, 1 - 1e-15)
    excess = variances / (trials * shares * (1 - shares))
    if not whole or (excess.mean() > 1.01 and trials > 1):
        strength = 1 / ((excess - whole) / (trials - whole)).clip(1e-15, 1 - TINY) - 1
        shares = random.beta(shares * strength, (1 - shares) * strength)
        return random.binomial(round(trials), shares).astype(np.float64) if whole else shares * trials
    # Uneven chances vary less than even ones: as much as fewer trials of the rarer outcome do.
    rarer = trials * np.minimum(shares, 1 - shares)
    fewer = np.maximum(np.rint(rarer / (1 - excess.clip(max=1) * (1 - rarer / trials))), np.ceil(rarer)).clip(
        max=trials
    )
    drawn = random.binomial(fewer.astype(np.int64), (rarer / fewer).clip(0, 1))
    return np.where(shares > 0.5, trials - drawn, drawn)


def _gamma_quantiles(share: Array | float, means: Array, variances: Array) -> Array:
    from scipy.special import gammaincinv

    return np.asarray(np.where(variances > 0, gammaincinv(means**2 / variances, share) * variances / means, means))


def _inverse_gaussian_quantiles(share: float, means: Array, variances: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import invgauss

    # SciPy's search warns of some shapes when only its last digits are in doubt. Threads forbid catch_warnings.
    warnings.filterwarnings("ignore", "Error in function boost::math::quantile.const inverse_gaussian", RuntimeWarning)
    ratios = variances / means**2
    # That search fails on a very narrow distribution, which is lognormal to 1e-6 of its spread.
    narrow = np.exp(ndtri(share) * np.sqrt(ratios) - ratios / 2)
    searched = ratios.clip(NARROWEST_SEARCHED)
    return means * np.where(ratios < NARROWEST_SEARCHED, narrow, invgauss.ppf(share, searched, scale=1 / searched))


def _least_count(share: float, guess: Array, cumulative: Callable[[Array, Array], Array]) -> Array:
    """The first count at which the cumulative chance reaches the share. The guess is a few steps from it."""
    counts = np.rint(guess)
    for step in (1, -1):
        rows = np.flatnonzero(counts < 1e9)
        while len(rows):
            chances = cumulative(counts[rows] - (step < 0), rows)
            rows = rows[chances < share if step > 0 else (chances >= share) & (counts[rows] > 0)]
            counts[rows] += step
    return counts
