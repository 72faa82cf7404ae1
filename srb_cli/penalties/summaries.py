"""Each smooth and random intercept as the result describes it: its degrees of freedom, its test, and its shape."""

import math
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.sandwich import as_gradients
from srb_cli.design.blocks import Block
from srb_cli.design.selection import split_outside_brackets
from srb_cli.formula.smooths import curve_columns, knots_of, margins_of, surface_columns
from srb_cli.formula.trees import Tree
from srb_cli.inference.small_sample.student import critical_score, to_normal, to_student, two_sided
from srb_cli.inference.uncertainty import Uncertainty
from srb_cli.penalties.elimination import Eliminated
from srb_cli.penalties.fitting import SmoothedFit
from srb_cli.penalties.terms import Smooth
from srb_cli.results.fit import Coefficient
from srb_cli.results.penalties import CurvePoint, SmoothTerm, Surface

CURVE_POINTS, SURFACE_POINTS = 100, 60
# A test's degrees of freedom are rounded up, unless they lie this little above a whole number (Wood, 2013).
ROUNDED_DOWN = 0.05


@structure
class Summarizer:
    smoothed: SmoothedFit
    # Over the user parameters of the fit that was handed on. The dense ones have the same indices in both fits.
    uncertainty: Uncertainty
    # The pool's variance, or the dispersion under --errors model.
    variance: float
    level: float

    def terms(self) -> list[SmoothTerm]:
        """The summary of each smooth and each random intercept, in the formula's order."""
        return [self._random(each) if each.term.is_random else self._smooth(each) for each in self.smoothed.smooths]

    def _edf(self, smooth: Smooth) -> float:
        return max(float(self.smoothed.edfs[smooth.parameters].sum()), 0.0)

    def _random(self, smooth: Smooth) -> SmoothTerm:
        """A variance of 0 is on the boundary, so the statistic is 0 half of the time (Self and Liang, 1987)."""
        fit, penalty = self.smoothed.fit, self.smoothed.penalty
        statistic = penalty.likelihood_ratio(smooth.strengths)
        dispersion = fit.pearson_dispersion if fit.model.family.estimates_dispersion else 1.0
        return SmoothTerm(
            smooth.term.name,
            "random intercept",
            self._edf(smooth),
            len(smooth.parameters) - 1,
            statistic,
            math.erfc(math.sqrt(statistic / 2)) / 2 if round(statistic, 3) else 1.0,
            std_dev=math.sqrt(dispersion / penalty.quadratic[smooth.parameters[0]]),
            _variables=(smooth.term.variables[0].name,),
        )

    def _smooth(self, smooth: Smooth) -> SmoothTerm:
        (variable,) = smooth.term.variables
        margins, basis = margins_of(variable.expression.tree), self.smoothed.fit.data.basis
        # From its columns to the parameters. A straight line may have been left out, as an alias of an earlier term.
        dense = basis.layout.predictors.dense_terms
        first = dense.index(smooth.term.columns[0])
        selector = np.zeros((len(variable.basis), len(self.uncertainty.covariances[0].factor)))
        selector[basis.stored[smooth.parameters] - first, smooth.parameters] = 1
        coefficients = selector[:, smooth.parameters] @ self.smoothed.fit.solution.estimate[smooth.parameters]
        return SmoothTerm(
            smooth.term.name,
            "surface" if margins[1:] else "curve",
            self._edf(smooth),
            len(smooth.parameters),
            *self._test(smooth),
            curve=None if margins[1:] else self._curve(margins[0], selector, coefficients),
            _variables=tuple(split_outside_brackets(variable.name[2:-1], ",")[: len(margins)]),
            _surface=self._surface(margins, first, coefficients) if margins[1:] else None,
        )

    def _test(self, smooth: Smooth) -> tuple[float | None, float | None]:
        """Wood's (2013) Wald test that the smooth is 0, in the directions that its penalty leaves free to vary."""
        from scipy.special import chdtrc, fdtrc

        fit, own, quadratic = self.smoothed.fit, smooth.parameters, self.smoothed.penalty.quadratic
        information, unit = fit.solution.point.information, np.zeros((len(quadratic), len(own)))
        assert information is not None
        unit[own, np.arange(len(own))] = 1
        # The trace of 2E - E^2, where E = I - (F + S)^-1 S takes the coefficients to their expectations.
        reference = len(own) - quadratic @ fit.inverse_factor.solve(unit) ** 2 @ quadratic[own]
        rank = min(max(math.ceil(reference - ROUNDED_DOWN), 1), len(own))
        gram, dense = information.dense[np.ix_(own, own)] - np.diag(quadratic[own]), information.dense
        if fit.data.basis.layout.predictors.intercept:
            gram = gram - np.outer(dense[0, own], dense[0, own]) / dense[0, 0]
        values, axes = np.linalg.eigh(gram)
        root, statistics, df = (axes * np.sqrt(values.clip(0))).T, [], self.uncertainty.df
        for covariance in self.uncertainty.covariances:
            variances, axes = np.linalg.eigh(covariance.between(root @ unit[: len(covariance.factor)].T))
            if not variances[-rank] > 0:
                return None, None
            statistics.append(
                float((axes.T @ root @ fit.solution.estimate[own])[-rank:] ** 2 @ (1 / variances[-rank:]))
            )
        statistic = min(statistics)
        return statistic, float(chdtrc(rank, statistic) if math.isinf(df) else fdtrc(rank, df, statistic / rank))

    def _curve(self, margin: Tree, selector: Array, coefficients: Array) -> list[CurvePoint]:
        """The band is nowhere narrower than the overall level's.

        A nearly straight curve's would otherwise vanish at its mean, and cover too seldom (Marra and Wood, 2012).
        """
        knots = knots_of(margin)
        columns = curve_columns(margin, positions := np.linspace(knots[0], knots[-1], CURVE_POINTS)).T
        errors, df = self.uncertainty.assess(as_gradients(columns @ selector))
        errors = np.maximum(errors, math.sqrt(self.variance / self.smoothed.fit.solution.curvature.weight))
        estimates, margins = columns @ coefficients, errors * to_student(critical_score(self.level), df)
        return [
            CurvePoint(*row)
            for row in np.array([positions, estimates, estimates - margins, estimates + margins]).T.tolist()
        ]

    def _surface(self, margins: tuple[Tree, ...], first: int, coefficients: Array) -> Surface:
        """`first` is the block column of its first. The rows are placed by its two columns that are straight lines."""
        data = self.smoothed.fit.data
        axes = [np.linspace(knots[0], knots[-1], SURFACE_POINTS) for knots in map(knots_of, margins)]
        across, along = (curve_columns(*each) for each in zip(margins, axes, strict=True))
        lines = [first + len(along), first]
        ends = np.array([across[0, [0, -1]], along[0, [0, -1]]]) - data.basis.centres[lines, None]
        rows = data.total(partial(_rows_by_point, lines, ends))
        estimates = coefficients @ surface_columns(across.repeat(SURFACE_POINTS, 1), np.tile(along, SURFACE_POINTS))
        estimates -= np.average(estimates, weights=rows)
        return Surface(axes[0], axes[1], estimates.reshape(SURFACE_POINTS, -1), rows.reshape(SURFACE_POINTS, -1))

    def levels(self, eliminated: Eliminated, exp: bool) -> list[Coefficient]:
        """The effects of a random intercept that was eliminated. Each varies by itself, and with the other terms."""
        shared, df = self.uncertainty.assess(as_gradients(eliminated.regressions))
        estimates, errors = eliminated.estimates, np.sqrt(shared**2 + self.variance / eliminated.precisions)
        margins = errors * to_student(critical_score(self.level), df[:1])
        p_values = two_sided(to_normal(np.abs(estimates) / errors, df))
        columns = {"estimate": estimates, "ci_low": estimates - margins, "ci_high": estimates + margins}
        columns |= {f"exp_{name}": np.exp(values) for name, values in columns.items() if exp}
        columns |= {"std_error": errors, "p_value": p_values}
        return [
            Coefficient(name, "eliminated", interval="bootstrap", **dict(zip(columns, row, strict=True)))
            for name, row in zip(eliminated.names, np.array(list(columns.values())).T.tolist(), strict=True)
        ]


def _rows_by_point(lines: list[int], ends: Array, block: Block) -> Array:
    """How many rows lie nearest to each point of a surface's grid."""
    values = block.matrix.numbers[np.array(lines) - block.matrix.intercept]
    positions = np.rint((values - ends[:, :1]) / np.diff(ends) * (SURFACE_POINTS - 1)).clip(0, SURFACE_POINTS - 1)
    points = (positions[0] * SURFACE_POINTS + positions[1]).astype(np.intp)
    return np.bincount(points, block.counts, SURFACE_POINTS**2).astype(np.float64)
