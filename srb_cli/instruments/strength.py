"""What is reported of the instruments: the first stage, the test of surplus ones, and the set for weak ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.glm.fit import Fit
from srb_cli.inference.joint import Inference, joint_test
from srb_cli.instruments.anderson_rubin import ReducedForm, confidence_set
from srb_cli.instruments.stages import LEAST_REMAINDER, Stages
from srb_cli.results.fit import Hypothesis, existing
from srb_cli.results.instruments import AndersonRubin, FirstStage, InstrumentSlope, Overidentification, Range

# Staiger and Stock's (1997) rule for the first stage's F.
WEAK = 10
# With one instrument, Wald's 95% interval is sure to hold only above this F (Lee, McCrary, Moreira and Porter, 2022).
STRONG = 104.7


class Assessment(NamedTuple):
    first_stage: list[FirstStage]
    overidentification: Overidentification | None
    anderson_rubin: AndersonRubin | None


class _Regression(NamedTuple):
    reduced: ReducedForm
    # That the instruments' coefficients are all 0.
    test: Hypothesis
    errors: Array
    exact: bool

    @property
    def wald(self) -> float:
        return math.inf if self.exact else math.nan if self.test.statistic is None else self.test.statistic


class Assessor:
    def __init__(self, stages: Stages, infer: Callable[[Fit], Inference]) -> None:
        """`infer` gives a fit the same kind of errors as the second stage has."""
        self._stages, self._infer, self._count = stages, infer, len(stages.instruments)

    def _regress(self, own: float, added: Array) -> _Regression:
        with self._stages.on_instruments(own, added) as fit:
            inference = self._infer(fit)
            rows = np.eye(len(fit.finite))[-self._count :]
            test = joint_test("the instruments", rows, np.zeros(self._count), inference)
        covariances = [each.between(rows) for each in inference.account.uncertainty.covariances]
        errors = inference.account.uncertainty.assess(None)[0][-self._count :]
        exact = not own and fit.solution.point.deviance < LEAST_REMAINDER**4 * (added @ added)
        return _Regression(ReducedForm(rows @ inference.sampled.estimates, covariances), test, errors, exact)

    def assess(self, notices: Notices) -> Assessment:
        """The tests of the first stage, of overidentification and of Anderson and Rubin. Warns of weak instruments."""
        stages, count = self._stages, self._count
        firsts = [self._regress(0, stages.vector(column)) for column in stages.endogenous]
        reports = list(map(self._first_stage, stages.endogenous, firsts))
        strengths = (
            [self._conditional(index) for index in range(len(firsts))] if firsts[1:] else [firsts[0].wald / count]
        )
        if firsts[1:]:
            reports = [
                replace(each, conditional_statistic=existing(own)) for each, own in zip(reports, strengths, strict=True)
            ]
        doubtful = len(firsts) == 1 and firsts[0].wald < max(STRONG, WEAK * count)
        residual = self._regress(1, -stages.explained) if doubtful or count > len(firsts) else None
        _warn(reports, strengths, doubtful, notices)
        return Assessment(
            reports,
            _overidentification(residual, firsts) if residual and count > len(firsts) else None,
            self._anderson_rubin(residual, firsts[0]) if residual and doubtful else None,
        )

    def _first_stage(self, column: int, found: _Regression) -> FirstStage:
        figures = zip(self._stages.named(self._stages.instruments), found.reduced.estimates, found.errors, strict=True)
        slopes = [InstrumentSlope(name, float(estimate), existing(error)) for name, estimate, error in figures]
        p_value = 0.0 if found.exact else found.test.p_value
        return FirstStage(self._stages.names[column], existing(found.wald / self._count), p_value, None, slopes)

    def _conditional(self, index: int) -> float:
        """Sanderson and Windmeijer's (2016) F: the first stage of what the other endogenous columns leave of one."""
        return self._regress(0, self._stages.unexplained(index)).wald / (self._count - len(self._stages.endogenous) + 1)

    def _anderson_rubin(self, residual: _Regression, first: _Regression) -> AndersonRubin | None:
        stages, critical = self._stages, residual.test.critical_value
        (column,) = stages.endogenous
        vector, estimate = stages.vector(column), stages.estimate(column)
        # The scale at which the residual and the endogenous column are equally uncertain.
        scale = math.sqrt(residual.reduced.covariances[0].trace() / first.reduced.covariances[0].trace())
        if critical is None or not scale > 0:
            return None
        mixed, at_zero = (self._regress(1, -stages.explained - each * vector) for each in (scale, -estimate))
        ranges = confidence_set(residual.reduced, first.reduced, mixed.reduced, scale, critical)
        ends = [Range(estimate + low, estimate + high) for low, high in ranges]
        return AndersonRubin(stages.names[column], ends, at_zero.test.p_value)


def _overidentification(residual: _Regression, firsts: list[_Regression]) -> Overidentification | None:
    """The part of the instruments' coefficients for the residual that no change of the estimates can remove."""
    from scipy.special import chdtrc

    scales = np.sqrt(residual.reduced.covariances[0].diagonal().clip(1e-300))
    slopes = np.column_stack([each.reduced.estimates / scales for each in firsts])
    rows = np.linalg.qr(slopes, "complete")[0][:, len(firsts) :].T / scales
    statistic = ReducedForm(
        rows @ residual.reduced.estimates, [rows @ each @ rows.T for each in residual.reduced.covariances]
    ).wald()
    if residual.test.statistic is None or math.isinf(statistic):
        return None
    return Overidentification(float(statistic), len(rows), float(chdtrc(len(rows), statistic)))


def _warn(reports: list[FirstStage], strengths: list[float], has_set: bool, notices: Notices) -> None:
    if unknown := [each.term for each, own in zip(reports, strengths, strict=True) if math.isnan(own)]:
        notices.warn(
            "weak_instruments",
            f"The instruments for {listed(unknown)} may be weak: the rows or clusters are too few to test them "
            "together. Use fewer instruments.",
        )
    if weak := [
        f"{own:.3g} for {quoted(each.term)}" for each, own in zip(reports, strengths, strict=True) if own < WEAK
    ]:
        cure = (
            "Go by the Anderson-Rubin interval" if has_set else "Find stronger instruments, or instrument fewer terms"
        )
        notices.warn(
            "weak_instruments",
            f"The instruments are weak: the first stage's {'conditional ' * (len(reports) > 1)}F is {', '.join(weak)}, "
            f"under {WEAK}. The estimates lean toward those of least squares, and intervals from standard errors do "
            f"not hold. {cure}.",
        )
