"""Predictive distributions: how a new response varies about its mean. Each is fixed by a mean and a variance."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError

MOST_SUMMED_TRIALS = 200
NARROWEST_SEARCHED = 1e-6
TINY = 1e-9
# NumPy refuses to draw Poisson counts with a mean far above this.
LARGEST_POISSON_MEAN = 1e15


class Predictive(ABC):
    # Whether it is the normal distribution, whose totals need no draws.
    normal = False
    # Whether a response is a count divided by its prior weight.
    counts = False

    @abstractmethod
    def quantiles(self, probability: float, means: Array, variances: Array, sizes: Array) -> Array:
        """Each row's quantile, shape (rows,). Counts and events are whole once they are multiplied by `sizes`."""

    @abstractmethod
    def draw_totals(self, random: Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
        """One random total of `trials` responses for each mean. If `whole`, it sums counts or events unweighted."""

    def tails(self, response: Array, means: Array, variances: Array, sizes: Array) -> tuple[Array, Array]:
        """The probabilities of less and of more than each response, both of shape (rows,)."""
        raise InputError("This family's distribution function is not known. Ask for --residuals deviance or pearson.")


class Normal(Predictive):
    normal = True

    def quantiles(self, probability: float, means: Array, variances: Array, sizes: Array) -> Array:
        from scipy.special import ndtri

        return np.asarray(means + ndtri(probability) * np.sqrt(variances))

    def draw_totals(self, random: Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
        return random.normal(means, np.sqrt(variances))

    def tails(self, response: Array, means: Array, variances: Array, sizes: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        return ndtr(scores := (response - means) / np.sqrt(variances)), ndtr(-scores)


class GammaDistribution(Predictive):
    def quantiles(self, probability: float, means: Array, variances: Array, sizes: Array) -> Array:
        return _gamma_quantiles(probability, means, variances)

    def draw_totals(self, random: Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
        return random.gamma(means**2 / variances, variances / means)

    def tails(self, response: Array, means: Array, variances: Array, sizes: Array) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc

        shapes, scaled = means**2 / variances, response * means / variances
        # A response of 0 stands for all that would be rounded to it, or it would have an infinite residual.
        return gammainc(shapes, scaled), gammaincc(
            shapes, np.where(response > 0, scaled, means / variances / sizes / 2)
        )


class Counts(GammaDistribution):
    """The negative binomial, which is Poisson's where the variance is no more than the mean."""

    counts = True

    def quantiles(self, probability: float, means: Array, variances: Array, sizes: Array) -> Array:
        from scipy.special import betainc

        totals = means * sizes
        excess = np.maximum(variances * sizes**2 / totals - 1, TINY)

        def cumulative(counts: Array, rows: Array) -> Array:
            return np.asarray(betainc(totals[rows] / excess[rows], counts + 1, 1 / (1 + excess[rows])))

        guess = _gamma_quantiles(probability, totals, totals * (1 + excess))
        return _least_count(probability, guess, cumulative) / sizes

    def draw_totals(self, random: Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
        if not (whole and means.max() < LARGEST_POISSON_MEAN):
            return super().draw_totals(random, means, variances, trials, whole)
        excess = np.maximum(variances / means - 1, TINY)
        return random.poisson(random.gamma(means / excess, excess)).astype(np.float64)

    def tails(self, response: Array, means: Array, variances: Array, sizes: Array) -> tuple[Array, Array]:
        from scipy.special import betainc, pdtr, pdtrc

        counts, totals = np.rint(response * sizes), means * sizes
        below, above, some = np.zeros(len(counts)), -np.expm1(-totals), counts > 0
        if (excess := variances * sizes**2 / totals - 1).max(initial=0) < TINY:
            below[some], above[some] = pdtr(counts[some] - 1, totals[some]), pdtrc(counts[some], totals[some])
            return below, above
        shapes, failure = totals / (excess := excess.clip(TINY)), excess / (1 + excess)
        below[some] = betainc(shapes[some], counts[some], 1 - failure[some])
        return below, betainc(counts + 1, shapes, failure)


@structure
class CompoundPoisson(GammaDistribution):
    """Tweedie's, for a power between 1 and 2: the sum of a Poisson number of gamma variables, as of claims."""

    power: float

    def expected_claims(self, means: Array, variances: Array) -> Array:
        """The Poisson mean, mu^(2 - p) / (phi (2 - p)), written with the variance phi mu^p."""
        return means**2 / ((2 - self.power) * variances)

    def quantiles(self, probability: float, means: Array, variances: Array, sizes: Array) -> Array:
        """The mass at 0 is exact. The rest is taken as a gamma variable, with the two moments that are left."""
        positive = -np.expm1(-self.expected_claims(means, variances))
        rest = ((probability - 1 + positive) / positive).clip(0)
        return _gamma_quantiles(rest, means / positive, (variances + means**2) / positive - (means / positive) ** 2)

    def draw_totals(self, random: Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
        if not (claims := self.expected_claims(means, variances)).max() < LARGEST_POISSON_MEAN:
            return super().draw_totals(random, means, variances, trials, whole)
        shape = 1 / (claims * variances / means**2 - 1)
        return random.gamma(random.poisson(claims) * shape, means / (claims * shape))

    def tails(self, response: Array, means: Array, variances: Array, sizes: Array) -> tuple[Array, Array]:
        """The gamma's tails for each number of claims, mixed with Poisson's probabilities."""
        from scipy.special import gammainc, gammaincc, gammaln

        claims, shape = self.expected_claims(means, variances), (2 - self.power) / (self.power - 1)
        below, above, some = np.zeros(len(means)), -np.expm1(-claims), response > 0
        claims, scaled = claims[some], (response * claims * shape / means)[some]
        # Where many claims are expected, the terms change slowly, and every few of them give the sums.
        stride = np.floor(np.sqrt(claims / (1 + 1 / shape) / max(shape, 1)) / 2).clip(1)
        counts, last = np.floor(claims - 9 * np.sqrt(claims)).clip(1), claims + 9 * np.sqrt(claims) + 9
        sums = np.array([np.exp(-claims), np.zeros(len(claims))])
        while len(rows := np.flatnonzero(counts <= last)):
            own, expected = counts[rows], claims[rows]
            masses = stride[rows] * np.exp(own * np.log(expected) - expected - gammaln(own + 1))
            sums[:, rows] += masses * [gammainc(own * shape, scaled[rows]), gammaincc(own * shape, scaled[rows])]
            counts += stride
        below[some], above[some] = sums / sums.sum(axis=0)
        return below, above


class InverseGaussianDistribution(Predictive):
    def quantiles(self, probability: float, means: Array, variances: Array, sizes: Array) -> Array:
        from scipy.special import ndtri
        from scipy.stats import invgauss

        # SciPy's search warns of some shapes when only its last digits are in doubt. Threads forbid catch_warnings.
        warnings.filterwarnings("ignore", "Error in function boost::math::quantile.const inverse_gauss", RuntimeWarning)
        ratios = variances / means**2
        # That search fails on a very narrow distribution, which is lognormal to 1e-6 of its spread.
        narrow = np.exp(ndtri(probability) * np.sqrt(ratios) - ratios / 2)
        searched = ratios.clip(NARROWEST_SEARCHED)
        found = invgauss.ppf(probability, searched, scale=1 / searched)
        return means * np.where(ratios < NARROWEST_SEARCHED, narrow, found)

    def draw_totals(self, random: Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
        return random.wald(means, means**3 / variances)

    def tails(self, response: Array, means: Array, variances: Array, sizes: Array) -> tuple[Array, Array]:
        from scipy.stats import invgauss

        shape = invgauss(variances / means**2, scale=means**3 / variances)
        return shape.cdf(response), shape.sf(response)


@structure
class BetaBinomial(Predictive):
    """A proportion of whole trials, which is binomial without overdispersion. Other proportions are beta variables."""

    # Whether the fit's responses were events among trials, and not mere proportions.
    has_trials: bool

    def quantiles(self, probability: float, means: Array, variances: Array, sizes: Array) -> Array:
        from scipy.special import betaincinv, betaln

        trials, means, excess = np.rint(sizes), means.clip(1e-15, 1 - 1e-15), variances / (means * (1 - means))
        precision = 1 / excess.clip(TINY, 1 - TINY) - 1
        result = betaincinv(means * precision, (1 - means) * precision, probability)
        whole = (np.abs(sizes - trials) < TINY) & ((trials > 1) | self.has_trials)
        result = np.where(whole, np.rint(result * trials) / trials, result)
        # With few trials, the beta-binomial's probabilities are summed.
        few = whole & (trials <= MOST_SUMMED_TRIALS)
        trials, means = trials[few], means[few]
        precision = 1 / ((excess[few] * trials - 1) / np.maximum(trials - 1, 1)).clip(1e-7, 1 - 1e-7) - 1
        first, second = means * precision, (1 - means) * precision
        log_mass = betaln(first, second + trials) - betaln(first, second)
        reached, events = 0 * means, 0 * means
        for count in range(int(trials.max(initial=0))):
            reached += np.exp(log_mass)
            events += (reached < probability) & (count < trials)
            log_mass += np.log((trials - count) * (count + first) / ((count + 1) * (trials - count - 1 + second)))
        result[few] = events / trials
        return np.asarray(np.where(result < 1e-300, 0, result))

    def draw_totals(self, random: Generator, means: Array, variances: Array, trials: float, whole: bool) -> Array:
        whole = whole and self.has_trials
        probabilities = (means / trials).clip(1e-15, 1 - 1e-15)
        excess = variances / (trials * probabilities * (1 - probabilities))
        if not whole or (excess.mean() > 1.01 and trials > 1):
            precision = 1 / ((excess - whole) / (trials - whole)).clip(1e-15, 1 - TINY) - 1
            probabilities = random.beta(probabilities * precision, (1 - probabilities) * precision)
            return random.binomial(round(trials), probabilities).astype(np.float64) if whole else probabilities * trials
        # Uneven probabilities vary less than even ones: as much as fewer trials of the rarer outcome do.
        rarer = trials * np.minimum(probabilities, 1 - probabilities)
        fewer = np.maximum(np.rint(rarer / (1 - excess.clip(max=1) * (1 - rarer / trials))), np.ceil(rarer)).clip(
            max=trials
        )
        drawn = random.binomial(fewer.astype(np.int64), (rarer / fewer).clip(0, 1))
        return np.where(probabilities > 0.5, trials - drawn, drawn)

    def tails(self, response: Array, means: Array, variances: Array, sizes: Array) -> tuple[Array, Array]:
        """The binomial's, whatever the variances."""
        from scipy.special import betainc

        if (sizes == 1).all():
            return (1 - means) * (response > 0), means * (response < 1)
        events, others = np.rint(response * sizes), np.rint((1 - response) * sizes)
        below, above = betainc(others + 1, events, 1 - means), betainc(events + 1, others, means)
        return np.where(events > 0, below, 0), np.where(others > 0, above, 0)


def _gamma_quantiles(probability: Array | float, means: Array, variances: Array) -> Array:
    from scipy.special import gammaincinv

    return np.asarray(
        np.where(variances > 0, gammaincinv(means**2 / variances, probability) * variances / means, means)
    )


def _least_count(probability: float, guess: Array, cumulative: Callable[[Array, Array], Array]) -> Array:
    """The first count at which the distribution function reaches the probability. The guess is a few steps from it."""
    counts = np.rint(guess)
    for step in (1, -1):
        rows = np.flatnonzero(counts < 1e9)
        while len(rows):
            reached = cumulative(counts[rows] - (step < 0), rows)
            rows = rows[reached < probability if step > 0 else (reached >= probability) & (counts[rows] > 0)]
            counts[rows] += step
    return counts
