"""R's formulas. Formulaic expands the operators; it sees a placeholder for each variable and evaluates nothing."""

from collections.abc import Callable, Sequence
from math import comb
from typing import Any

from srb_cli.common import limits
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.specification import Variable
from srb_cli.formula.expressions import Expression, from_tokens
from srb_cli.formula.tokens import Token, join, split_at, tokenize

FLAG = "--formula"
AS_LEVELS = ("C", "factor", "as.factor")
OPERATORS = ("+", "-", "*", "/", ":", "**", "%in%", "(", ")", ".")


@structure
class Formula:
    """`categorical` is set only where the formula says so, with C()."""

    response: Expression
    trials: Expression | None
    products: list[tuple[Variable, ...]]
    offsets: list[Expression]
    intercept: bool


def parse_formula(text: str, resolve: Callable[[str], str], others: Callable[[set[str]], Sequence[str]]) -> Formula:
    """`others` gives the columns that `.` stands for, given those of the response."""
    sides = split_at(tokenize(text, FLAG), "~")
    if len(sides) != 2 or not all(sides):
        raise InputError(f"{FLAG} {quoted(text)} needs a response, one ~ and predictors, as in 'y ~ a + b'.")
    response, trials = _read_response(sides[0], resolve)
    variables: dict[Variable, str] = {}
    offsets: dict[str, Expression] = {}
    source, everything = [], []

    def placeholder(variable: Variable) -> str:
        return variables.setdefault(variable, f"v{len(variables)}")

    for item in _items(sides[1]):
        first = item[0]
        if first.is_operator("."):
            names = others({*response.names, *(trials.names if trials else ())})
            everything = [placeholder(Variable(Expression.of_name(name), False)) for name in names]
        if first.is_operator(*OPERATORS) or first.kind == "number":
            source.append(first.text)
        elif first.kind not in ("name", "function"):
            raise InputError(f"{FLAG} cannot use {quoted(first.text)} between terms. Put arithmetic inside I().")
        elif first == ("function", "offset"):
            source.append(f"offset{len(offsets)}")
            offsets[source[-1]] = from_tokens(item[2:-1], FLAG, resolve)
        elif first.kind == "function" and first.text in AS_LEVELS:
            if len(split_at(item[2:-1], ",")) > 1:
                raise InputError(
                    f"In {FLAG}, {first.text}() takes one column. Choose its first level with --reference."
                )
            source.append(placeholder(Variable(from_tokens(item[2:-1], FLAG, resolve), True)))
        else:
            source.append(placeholder(Variable(from_tokens(item, FLAG, resolve), False)))

    terms = _expand(" ".join(source), everything, text)
    order = {key: (place, variable) for place, (variable, key) in enumerate(variables.items())}
    products = []
    for term in terms:
        if term == ["1"] or (len(term) == 1 and term[0] in offsets):
            continue
        if not order.keys() >= set(term):
            raise InputError(f"{FLAG} {quoted(text)} has a number or an offset inside a term. Put arithmetic in I().")
        products.append(tuple(variable for _, variable in sorted(order[key] for key in term)))
    return Formula(response, trials, products, [offsets[key] for key in offsets if [key] in terms], ["1"] in terms)


def _read_response(tokens: list[Token], resolve: Callable[[str], str]) -> tuple[Expression, Expression | None]:
    if tokens[0] != ("function", "cbind"):
        return from_tokens(tokens, FLAG, resolve), None
    counts = split_at(tokens[2:-1], ",")
    if len(counts) != 2 or len(_items(tokens)) != 1:
        raise InputError(f"In {FLAG}, write a binomial response as cbind(events, failures).")
    plus = [Token("operator", sign) for sign in "+()"]
    total = [plus[1], *counts[0], plus[2], plus[0], plus[1], *counts[1], plus[2]]
    return from_tokens(counts[0], FLAG, resolve), from_tokens(total, FLAG, resolve)


def _items(tokens: list[Token]) -> list[list[Token]]:
    """Each call with all that it encloses, and every other token alone."""
    items: list[list[Token]] = []
    depth, in_call = 0, False
    for token in tokens:
        if in_call:
            items[-1].append(token)
            depth += token.is_operator("(") - token.is_operator(")")
            in_call = depth > 0
        else:
            items.append([token])
            in_call = token.kind == "function"
    if in_call:
        raise InputError(f"In {FLAG}, {quoted(join(items[-1]))} lacks its closing bracket.")
    return items


def _expand(source: str, everything: list[str], text: str) -> list[list[str]]:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser()
    try:
        _check_size(parser.get_ast(source, context={"__formulaic_variables_available__": everything}), len(everything))
        terms = parser.get_terms(f"y ~ {source}", context={"__formulaic_variables_available__": everything}).rhs
    # Formulaic meets some malformed input, such as an operator without operands, with Python's own errors.
    except (FormulaicError, ArithmeticError, AttributeError, LookupError, RuntimeError, SyntaxError, TypeError,
            ValueError, StopIteration):  # fmt: skip
        raise InputError(
            f"{FLAG} {quoted(text)} is malformed. Check its brackets and operators, and put arithmetic inside I()."
        ) from None
    return [[factor.expr for factor in term.factors] for term in terms]


def _check_size(root: Any, everything: int) -> None:
    """Bound the number of terms from the syntax tree, since expanding (a + b + ...)**20 would never end."""
    nodes = [root]
    for node in nodes:
        nodes += getattr(node, "args", ())
    sizes: dict[int, int] = {}
    for node in reversed(nodes):
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        parts = [sizes[id(part)] for part in getattr(node, "args", ())]
        work = 0
        if symbol == "**":
            power = int(node.args[1].token)
            size = sum(comb(parts[0], order) for order in range(1, min(power, 20) + 1))
            work = max(parts[0], 2) ** min(power, 64)
        elif symbol in (":", "*"):
            size = parts[0] * parts[1] + (sum(parts) if symbol == "*" else 0)
        else:
            size = everything if symbol == "." else sum(parts) or 1
        if size > limits.FORMULA_TERMS or work > 10 * limits.FORMULA_TERMS:
            raise InputError(
                f"{FLAG} expands past the limit of {limits.FORMULA_TERMS:,} terms, or has too high a power. "
                "Ask for fewer interactions."
            )
        sizes[id(node)] = size
