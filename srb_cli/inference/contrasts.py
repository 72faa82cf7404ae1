"""`--estimate` and `--test`: functions of the coefficients, and joint linear hypotheses."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.common.options import QuestionOptions
from srb_cli.design.event_studies import event_studies
from srb_cli.design.layout import Layout
from srb_cli.design.selection import check_selection
from srb_cli.design.specification import Term
from srb_cli.formula.expressions import Expression, Tree, from_tokens
from srb_cli.formula.tokens import Token, join, split_at, tokenize
from srb_cli.inference.coefficients import reported_df
from srb_cli.inference.intervals import nonlinear_intervals, tails
from srb_cli.inference.joint import Inference, joint_test
from srb_cli.inference.roots import Sampled, quantiles
from srb_cli.inference.small_sample.student import two_sided
from srb_cli.results.fit import Estimate, Hypothesis, existing
from srb_cli.tables import names
from srb_cli.tables.columns import Kind

NAMED = re.compile(r"\s*([^=<>!()\[\]`\s][^=<>!()\[\]`]*?)\s*=(?!=)\s*(.+)", re.S)
MOST_REORDERED = 5
# In standard errors.
GRADIENT_STEP = 1e-4


@structure
class Test:
    text: str
    # Each is zero under the hypothesis.
    constraints: list[Expression]
    # Those that come from naming a whole term; one without an estimate is passed over.
    levels: list[str]


class Contrasts:
    def __init__(self, options: QuestionOptions) -> None:
        self._options = options

    def bind(self, layout: Layout) -> None:
        """Read the questions as soon as the terms have names, so that a slip is reported before the fit."""
        options = self._options
        check_selection(options.show, layout)
        self._names = dict.fromkeys(layout.names)
        self._terms: dict[str, list[str]] = {}
        for name, number in zip(layout.names, layout.terms, strict=True):
            if (term := layout.predictors.terms[number]).name != name:
                self._terms.setdefault(term.name, []).append(name)
        self._penalized = {term.name for term in layout.predictors.terms if term.is_penalized}
        # An interaction's variables may come in any order.
        self._reordered = {
            Term(order).name: term.name
            for term in layout.predictors.terms
            if 1 < len(term.variables) <= MOST_REORDERED and (options.estimates or options.tests)
            for order in permutations(term.variables)
        }
        firsts = [f"{factor.name}[{label}]" for factor, label in layout.references]
        self._references = [first for first in firsts if not any(first in name for name in layout.names)]
        self._estimates = [self._named_estimate(text) for text in options.estimates]
        self._tests = [self._test(text) for text in options.tests]
        self._event_studies = event_studies(layout)

    def _named_estimate(self, text: str) -> tuple[str | None, str, Expression]:
        name, text = match.groups() if (match := NAMED.fullmatch(text)) else (None, text)
        return name, text, self._expression(self._tokens(text, "--estimate"), "--estimate")

    def _tokens(self, text: str, flag: str) -> list[Token]:
        def without_wrapper(match: re.Match[str]) -> str:
            return name if (name := match[1].strip().strip("`")) in self._terms else match[0]

        text = re.sub(r"\b(?:C|factor)\(([^()]*)\)", without_wrapper, text)
        if reference := next(
            (name for name in self._references if re.search(rf"(?<!\w){re.escape(name)}", text)), None
        ):
            raise InputError(f"In {flag}, {quoted(reference)} is the reference level, whose coefficient is 0. Write 0.")
        tokens = [
            Token(kind, self._reordered.get(word, word) if kind == "name" else word)
            for kind, word in tokenize(text, flag, [*self._names, *self._terms, *self._reordered])
        ]
        # It can only have been meant as a term, and would be computed from other terms' coefficients.
        if Token("function", "I") in tokens:
            raise InputError(
                f"{flag} {quoted(text)} has an I(...) that is no term. The terms are {listed(self._names)}."
            )
        return tokens

    def _expression(self, tokens: list[Token], flag: str) -> Expression:
        def resolve(name: str) -> str:
            spaceless = [
                other for other in self._names if other.replace(" ", "") == name.replace(" ", "").replace("^", "**")
            ]
            found = names.matches(name, self._names) or spaceless or names.matches(f"({name})", self._names)
            if len(found) == 1:
                return found[0]
            if name in self._terms:
                raise InputError(
                    f"In {flag}, {quoted(name)} has several columns. Name one, such as {self._terms[name][0]}."
                )
            raise InputError(f"{flag} names {quoted(name)}, which is no term. {suggestion(name, self._names)}")

        expression = from_tokens(tokens, flag, resolve)
        if not expression.names or expression.kind(dict.fromkeys(expression.names, Kind.NUMBER)) == Kind.TEXT:
            raise InputError(f"{flag} {quoted(expression.text)} names no term. The terms are {listed(self._names)}.")
        return expression

    def _test(self, text: str) -> Test:
        constraints, levels = [], []
        opening, closing, minus = (Token("operator", sign) for sign in "()-")
        for part in split_at(self._tokens(text, "--test"), ","):
            sides = split_at(part, "=", "==")
            sides += [[Token("number", "0")]] * (len(sides) == 1)
            whole = names.matches(sides[0][0].text, self._terms) if len(sides[0]) == 1 else []
            if whole and [join(side) for side in sides[1:]] == ["0"] and sides[0][0].text not in self._names:
                if whole[0] in self._penalized:
                    raise InputError(
                        f"--test cannot take {quoted(whole[0])}, whose test is on its own line. Leave it out."
                    )
                levels += self._terms[whole[0]]
                continue
            for left, right in pairwise(sides):
                if not (left and right):
                    raise InputError(f"--test {quoted(text)} lacks a side. Write it as 'a = b, c = 0'.")
                constraints.append(self._expression([*left, minus, opening, *right, closing], "--test"))
                if _degree(constraints[-1].tree) > 1:
                    raise InputError(
                        f"--test {quoted(text)} is not linear in the terms. Use --estimate for its interval."
                    )
        return Test(text, constraints, levels)

    def estimates(self, inference: Inference) -> list[Estimate]:
        """What each --estimate asks for."""
        return [
            replace(_estimate(text, expression, inference), name=name) for name, text, expression in self._estimates
        ]

    def tests(self, inference: Inference) -> list[Hypothesis]:
        """What each --test asks for, and then for each event study the test of the periods before its reference."""
        tests = list(self._tests)
        for study in self._event_studies:
            if before := [name for name in study.before if name in inference.sampled.names]:
                tests.append(Test(study.hypothesis, [], before))
        return [_run_test(test, inference) for test in tests]


def _estimate(text: str, expression: Expression, inference: Inference) -> Estimate:
    (uncertainty, *_), sampled, level, _, notices = inference
    indexes = _indexes(expression.names, sampled, "--estimate")
    centre, deviations = sampled.estimates[indexes, None], sampled.deviations[indexes]
    if not np.isfinite(estimate := _evaluate(expression, centre)).all():
        raise InputError(f"--estimate {quoted(text)} is infinite or undefined at the estimates. Change it.")
    steps = np.maximum(GRADIENT_STEP * sampled.analytic_errors[indexes], 1e-9 * np.abs(centre[:, 0]) + 1e-300)
    gradient = np.zeros((1, len(sampled.names)))
    with np.errstate(all="ignore"):
        rises = _evaluate(expression, centre + np.diag(steps)) - _evaluate(expression, centre - np.diag(steps))
        gradient[0, indexes] = np.nan_to_num(rises / (2 * steps), posinf=0, neginf=0)
    stretches = []

    def replicates(stretch: Array | float) -> Array:
        stretches.append(stretch)
        return _evaluate(expression, centre - deviations * stretch)[None]

    found, values = nonlinear_intervals(uncertainty, estimate, gradient, sampled.deviations, replicates, level)
    if (method := found.margins.methods[0]) is None:
        notices.warn("undefined_estimate", f"{quoted(text)} rests on a single row or cluster, so it has no interval.")
        return Estimate(text, float(estimate[0]), None, None, None)
    if undefined := int((~np.isfinite(replicates(1.0)) | np.isnan(values)).sum()):
        notices.warn(
            "undefined_estimate",
            f"{quoted(text)} is infinite or undefined in {undefined:,} resamples, so it has no interval.",
        )
        return Estimate(text, float(estimate[0]), None, None, None)
    if _divides_by_zero(expression.tree, expression, centre - deviations * stretches[0], level):
        notices.warn(
            "unstable_ratio",
            f"A denominator in {quoted(text)} cannot be told from 0, so its interval should not be trusted.",
        )
    # An expression that is flat at the estimates, such as a square at 0, has only its replicates' spread.
    error = float(found.errors[0] or values.std(ddof=1))
    with np.errstate(all="ignore"):
        p_value = existing(two_sided(found.margins.wald_scores(estimate))[0])
    df = existing(reported_df(uncertainty, found.margins)[0])
    return Estimate(text, float(estimate[0]), error, float(found.low[0]), float(found.high[0]), p_value, method, df)


def _run_test(test: Test, inference: Inference) -> Hypothesis:
    sampled, known = inference.sampled, set(inference.sampled.names)
    levels = [name for name in test.levels if name in known] or test.levels
    if len(levels) < len(test.levels):
        inference.notices.warn(
            "test_reduced", f"The test {quoted(test.text)} leaves out the levels that have no estimate."
        )
    rows = np.zeros((len(levels) + len(test.constraints), len(sampled.names)))
    rows[np.arange(len(levels)), _indexes(levels, sampled, "--test")] = 1
    constants = np.zeros(len(rows))
    for row, constraint in enumerate(test.constraints, start=len(levels)):
        constants[row], slopes = _linear_form(constraint)
        rows[row, _indexes(constraint.names, sampled, "--test")] = slopes
    return joint_test(test.text, rows, constants, inference)


def _indexes(wanted: Sequence[str], sampled: Sampled, flag: str) -> list[int]:
    indexes = {name: index for index, name in enumerate(sampled.names)}
    if absent := [name for name in wanted if name not in indexes]:
        raise InputError(
            f"{flag} needs an estimate for {listed(absent)}, and there is none: aliased, separated and pruned terms "
            "have none, and an eliminated level has no replicates. If a reference level is separated, pick another "
            "with --reference."
        )
    return [indexes[name] for name in wanted]


def _evaluate(expression: Expression, values: Array) -> Array:
    """`values` has a row for each of the expression's names."""
    series = {name: pl.Series(row) for name, row in zip(expression.names, values, strict=True)}
    return expression.evaluate(series, values.shape[1]).to_numpy()


def _degree(tree: Tree) -> int:
    """0 for a constant, 1 for what is linear in the names, and more for all else."""
    if tree[0] in ("name", "number", "string"):
        return int(tree[0] == "name")
    degrees = [_degree(operand) for operand in tree[1:]]
    if tree[0] in ("Add", "Sub", "USub", "UAdd", "I"):
        return max(degrees)
    return sum(degrees) if tree[0] == "Mult" else degrees[0] + 2 * degrees[1] if tree[0] == "Div" else 2 * max(degrees)


def _linear_form(expression: Expression) -> tuple[float, Array]:
    """The constant and the slopes. These are read far from 0, where a large constant cannot drown them."""
    far = 2.0**200
    values = _evaluate(expression, far * np.eye(len(expression.names), len(expression.names) + 1, 1))
    return float(values[0]), (values[1:] - values[0]) / far


def _divides_by_zero(tree: Tree, whole: Expression, values: Array, level: float) -> bool:
    if tree[0] in ("name", "number", "string"):
        return False
    if tree[0] == "Div":
        low, high = quantiles(_evaluate(Expression("", tree[2], whole.names), values), tails(level))
        if low <= 0 <= high:
            return True
    return any(_divides_by_zero(operand, whole, values, level) for operand in tree[1:])
