"""`--anova`: each term given all others that do not contain it, as R's car::Anova (Fox and Weisberg, 2019)."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import NoEstimateError, quoted
from srb_cli.common.notices import Notices
from srb_cli.covariance.sandwich import Covariance
from srb_cli.design.data import Data
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.statistics import deviance_of_offset
from srb_cli.inference.joint import Inference, joint_test
from srb_cli.inference.uncertainty import Uncertainty
from srb_cli.linalg.cholesky import inverse_cholesky
from srb_cli.results.fit import Hypothesis, TermTest


def _terms(data: Data) -> Iterator[tuple[str, int, frozenset[int]]]:
    """Each term's name and number, with the numbers of the interactions that contain it. Smooths are left out."""
    layout = data.basis.layout
    terms = {
        number: layout.predictors.terms[number] for number in sorted(set(layout.terms[data.basis.columns].tolist()))
    }
    for number, term in terms.items():
        if term.variables and not term.is_penalized:
            yield (
                term.name,
                number,
                frozenset(each for each in terms if set(term.variables) < set(terms[each].variables)),
            )


def likelihood_tests(data: Data, fit: Fit, dispersion: float, notices: Notices) -> list[TermTest]:
    """A likelihood-ratio or F test of each term, by refits. `data` has the rows and columns set aside too."""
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
            if not ((df := rank - lower_rank) and dispersion):
                tests[-1] = TermTest(name, df, None, None, tests[-1].test)
                continue
            statistic = max(smaller - larger, 0) / (df * dispersion if estimated else 1)
            p_value = fdtrc(df, fit.residual_df, statistic) if estimated else chdtrc(df, statistic)
            tests[-1] = TermTest(name, df, statistic, float(p_value), tests[-1].test)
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


def _constraints(data: Data, fit: Fit, covariance: Covariance) -> Iterator[tuple[str, Array]]:
    """Each term's name, and the constraints on the terms' coefficients that leaving it out would impose."""
    layout = fit.data.basis.layout
    columns = fit.data.basis.columns[fit.finite]
    numbers = layout.terms[columns]
    for name, number, relatives in _terms(data):
        own, others = numbers == number, np.isin(numbers, list(relatives))
        # Where another term's aliased columns could take this one's place, leaving it out imposes nothing.
        rivals = [column for column in fit.aliased if layout.terms[column] not in {number, *relatives}]
        spanned = fit.aliases[fit.aliases[:, rivals].any(axis=1)][:, columns[own]]
        _, lengths, axes = np.linalg.svd(spanned / np.abs(spanned).max(axis=1, keepdims=True, initial=1e-300))
        rows = np.zeros((int(own.sum() - (lengths > 1e-7).sum()), len(numbers)))
        rows[:, own] = axes[len(axes) - len(rows) :]
        if len(rows) and others.any():
            # The term's estimates, less what those of the interactions that contain it predict of them.
            whole = covariance.between(np.vstack([rows, np.eye(len(numbers))[others]]))[len(rows) :]
            scales = np.sqrt(whole[:, len(rows) :].diagonal().clip(1e-300))[:, None]
            slopes = np.linalg.lstsq(whole[:, len(rows) :] / scales / scales.T, whole[:, : len(rows)] / scales)[0]
            rows[:, others] = -(slopes / scales).T
        yield name, rows


def wald_tests(data: Data, fit: Fit, inference: Inference) -> list[TermTest]:
    """A Wald test of each term. One that other terms span has none."""
    tests = []
    for name, rows in _constraints(data, fit, inference.account.uncertainty.covariances[0]):
        found = (
            joint_test(name, rows, np.zeros(len(rows)), inference)
            if len(rows)
            else Hypothesis(name, None, None, None, 0)
        )
        tests.append(TermTest(name, found.constraints, found.statistic, found.p_value, "Wald"))
    return tests


def guarded_terms(data: Data, fit: Fit, uncertainty: Uncertainty, ratio: float) -> list[str]:
    """The terms whose robust variance is on average over `ratio` times the pooled one."""
    (pooled, *robust), names = uncertainty.covariances, []
    for name, rows in _constraints(data, fit, pooled) if robust and pooled.scale else ():
        # Constraints whose pooled covariance is the scale times the identity.
        rows = np.linalg.solve(np.asarray(np.linalg.qr((rows @ pooled.factor).T, "r")).T, rows)
        names += [name] * bool(robust[0].between(rows).trace() > ratio * pooled.scale * len(rows))
    return names
