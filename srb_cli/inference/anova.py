"""`--anova`: each term given all others that do not contain it, as R's car::Anova (Fox and Weisberg, 2019)."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import NoEstimateError, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.data import Data
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.statistics import deviance_of_offset
from srb_cli.inference.joint import joint_test
from srb_cli.inference.roots import Sampled
from srb_cli.inference.small_sample.support import Support
from srb_cli.linalg.cholesky import inverse_cholesky
from srb_cli.results.fit import TermTest


def _terms(data: Data) -> Iterator[tuple[str, int, frozenset[int]]]:
    """Each term's name and number, with the numbers of the interactions that contain it."""
    layout = data.basis.layout
    terms = {
        number: layout.predictors.terms[number] for number in sorted(set(layout.terms[data.basis.columns].tolist()))
    }
    for number, term in terms.items():
        if term.variables:
            yield (
                term.name,
                number,
                frozenset(each for each in terms if set(term.variables) < set(terms[each].variables)),
            )


def likelihood_tests(data: Data, fit: Fit, dispersion: float, notices: Notices) -> list[TermTest]:
    """`data` has all the rows and columns, those that the fit set aside too."""
    from scipy.special import chdtrc, fdtrc

    numbers, estimated = data.basis.layout.terms[data.basis.columns], fit.model.family.estimates_dispersion

    @cache
    def without(terms: frozenset[int]) -> tuple[float, int]:
        """The deviance and the rank."""
        if not (kept := ~np.isin(numbers, list(terms))).any():
            return deviance_of_offset(data, fit.model), 0
        part = data.with_basis(data.basis.keeping(kept))
        reduced = fit_model(part, fit.model, fit.responses, start=_warm_start(fit, kept)) if terms else fit
        if terms and reduced.data.store is not data.store:
            reduced.data.store.close()
        return reduced.solution.point.deviance, reduced.data.basis.size + len(reduced.recessions)

    tests = []
    for name, number, relatives in _terms(data):
        tests.append(TermTest(name, None, None, None, "F" if estimated else "likelihood ratio"))
        with suppress(NoEstimateError):
            (larger, rank), (smaller, lower_rank) = without(relatives), without(relatives | {number})
            if not ((degrees := rank - lower_rank) and dispersion):
                tests[-1] = TermTest(name, degrees, None, None, tests[-1].test)
                continue
            statistic = max(smaller - larger, 0) / (degrees * dispersion if estimated else 1)
            chance = fdtrc(degrees, fit.residual_df, statistic) if estimated else chdtrc(degrees, statistic)
            tests[-1] = TermTest(name, degrees, statistic, float(chance), tests[-1].test)
            continue
        notices.warn("test_undefined", f"The model without {quoted(name)} has no estimate, so that term has no test.")
    return tests


def _warm_start(fit: Fit, kept: Array) -> Array | None:
    """The optimum of the likelihood's quadratic approximation, with the other parameters at 0."""
    basis, information = fit.data.basis, fit.solution.point.information
    if information is None or basis.size < len(kept) or basis.r_factor is not None or fit.model.bounded:
        return None
    rows = information.assemble()[kept]
    return inverse_cholesky(rows[:, kept]).solve(rows @ fit.solution.estimate)


def wald_tests(data: Data, sampled: Sampled, support: Support, level: float, notices: Notices) -> list[TermTest]:
    fit, tests = support.fit, []
    numbers = fit.data.basis.layout.terms[fit.data.basis.columns[fit.finite]]
    for name, number, relatives in _terms(data):
        own, others = np.flatnonzero(numbers == number), np.isin(numbers, list(relatives))
        if not len(own):
            tests.append(TermTest(name, 0, None, None, "Wald"))
            continue
        # The term's estimates, less what those of the interactions that contain it predict of them.
        rows, factor = np.zeros((len(own), len(numbers))), sampled.covariance_factor
        rows[np.arange(len(own)), own] = 1
        rows[:, others] = -np.linalg.lstsq(factor[others].T, factor[own].T)[0].T
        found = joint_test(name, rows, np.zeros(len(own)), sampled, support, level, notices)
        tests.append(TermTest(name, found.constraints, found.statistic, found.p_value, "Wald"))
    return tests
