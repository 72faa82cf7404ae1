import random

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srb_cli import InputError
from srb_cli.design.specification import Variable, code_terms
from srb_cli.formula.expressions import from_tokens, parse_expression
from srb_cli.formula.parsing import parse_absorbed, parse_formula
from srb_cli.formula.tokens import tokenize
from tests.formula.r_session import number

TERMS_IN_R = """answer <- function(text) {
  found <- terms(as.formula(text), data = data.frame(y = 1, a = 1, b = 1, c = 1, d = 1))
  coding <- attr(found, "factors")
  full <- lapply(colnames(coding), function(term) I(rownames(coding)[coding[, term] == 2]))
  list(terms = I(attr(found, "term.labels")), intercept = attr(found, "intercept") == 1, full = full)
}"""


def read(text):
    return parse_formula(text, str, lambda taken: [name for name in "abcd" if name not in taken])


def random_side(chance, depth):
    if not depth or chance.random() < 0.15:
        return chance.choice([*"aabbccdd.", "log(a)"])
    left, right = random_side(chance, depth - 1), random_side(chance, depth - 1)
    left, right = (f"({side})" if chance.random() < 0.5 else side for side in (left, right))
    constant = f"{chance.choice('+-')} {chance.choice('01')}"
    special = [f"({left})^{chance.choice('234')}", f"({left} {constant})", f"({constant} + {left})", f"-{left}"]
    return chance.choice([*(f"{left} {sign} {right}" for sign in [*"+++-::**/", "%in%"] * 2), *special])


def test_random_formulas_expand_as_in_r(ask_r):
    chance = random.Random(0)
    texts = [f"y ~ {random_side(chance, chance.randint(1, 4))}" for _ in range(2000)]
    for text, answer in zip(texts, ask_r(TERMS_IN_R, texts), strict=True):
        formula = read(text)
        products = [tuple(Variable(each.expression, True) for each in product) for product in formula.products]
        terms = code_terms(products, True)[1:]
        assert ([term.name for term in terms], formula.intercept) == (answer["terms"], answer["intercept"]), text
        assert [{each.name for each in term.fully_coded} for term in terms] == list(map(set, answer["full"])), text


def random_arithmetic(chance, depth):
    if not depth:
        return chance.choice(["", "", "-", "+"]) + chance.choice(["2", "3", "5", "7", "0.5", "x"])
    left, right = (random_arithmetic(chance, chance.randrange(depth)) for _ in range(2))
    return chance.choice(
        [
            *(f"{left} {sign} {right}" for sign in ["+", "-", "*", "*", "%%", "%%", "&", "|"]),
            *(f"{left} / 4 %% 3", f"{left}^2", f"-2^-x^2 * {left}", f"({left} < {right})", f"({left} + !{right})"),
        ]
    )


def test_arithmetic_has_the_precedence_of_r(ask_r):
    chance = random.Random(1)
    texts = [f"x * 0 + ({random_arithmetic(chance, 4)})" for _ in range(400)]
    answers = ask_r("answer <- function(text) as.numeric(eval(parse(text = text), list(x = 2)))", texts)
    for text, answer in zip(texts, map(number, answers), strict=True):
        expression = from_tokens(tokenize(text, "--formula"), "--formula", str)
        assert expression.evaluate({"x": pl.Series([2.0])}, 1)[0] == pytest.approx(answer, nan_ok=True), text


def test_a_stored_remainder_keeps_the_meaning_that_it_was_fitted_with():
    assert parse_expression("I(x*3%%2)", "The model").evaluate({"x": pl.Series([4.0])}, 1)[0] == (4 * 3) % 2


def test_fixed_effects():
    formula = read("y ~ . | a + factor(b) + a^b + b:a")
    assert [[part.label for part in effect] for effect in formula.absorbed] == [["a"], ["b"], ["a", "b"]]
    assert [product[0].name for product in formula.products] == ["c", "d"]
    assert parse_absorbed("a, b + a^b", "--absorb", str) == formula.absorbed


def test_a_sum_of_thousands_of_terms():
    assert len(read("y ~ " + " + ".join(f"x{place}" for place in range(5000))).products) == 5000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ a + (a | b)", "random slopes"),
        ("y ~ a + (a || b)", "random slopes"),
        ("y ~ a | b | c | d", "instruments"),
        ("y ~ a + [c ~ d]", "instruments"),
        ("y ~ a | b | (c ~ d)", "instruments"),
        ("data$y ~ data$a", r"data\$x"),
        ("y ~ 1/a", "number inside a term"),
        ("y ~ a + 2", "as a term"),
        ("y ~ a - offset(b)", "only be added"),
        ("y ~ a * offset(b)", "only be added"),
        ("y ~ a + b > 1", "one term"),
        ("y ~ a b", "operator before"),
        ("y ~ a^0.5", "whole number"),
        ("y ~ a | b * c", "fixed effects are columns"),
        ("y ~ " + ":".join("a" * 5000), "limit"),
        ("y ~ (" + "+".join(f"x{place}" for place in range(40)) + ")^20", "limit"),
    ],
    ids=range(16),
)
def test_what_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"ab.01()+-*/:^|~,=<!&", "log(", "I(", "C(", "offset(", "%in%", "'k'"]), max_size=8))
def test_any_tokens_give_a_formula_or_a_message(words):
    try:
        formula = read("y ~ " + " ".join(words))
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert all(formula.products)
