"""R's formulas: the response, the terms, the offsets, and fixest's fixed effects after a bar."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, quoted
from srb_cli.formula.algebra import FLAG, Algebra, Terms
from srb_cli.formula.computed import label_of
from srb_cli.formula.expressions import Expression, Variable, from_node
from srb_cli.formula.grouping import all_levels, is_plain_factor, makes_levels
from srb_cli.formula.learning import next_to_learn
from srb_cli.formula.settings import constants
from srb_cli.formula.signatures import BASES, match_arguments
from srb_cli.formula.syntax import COMPARISON_SIGNS, Node, parse, render, too_deep
from srb_cli.formula.tokens import Token, misplaced_part, split_at, tokenize

AS_LEVELS = ("C", "factor", "as.factor")
Resolver = Callable[[str], str]
Products = list[tuple[Variable, ...]]


def read_indicators(call: Node, read_variable: Callable[[Node], Variable]) -> list[Variable]:
    """The factors of the term for fixest's i(): a column for each level but the references, perhaps times a number."""
    given = {name: nodes[0] for name, nodes in match_arguments("i", call.parts, FLAG).items()}
    factor = replace(read_variable(given["factor_var"]), categorical=True)
    values = constants(from_node(given["ref"], FLAG, str).tree) if "ref" in given else []
    references = tuple("NA" if value is None else label_of(value) for value in values)
    if "var" not in given:
        return [replace(factor, omitted=references) if references else factor]
    return [replace(factor, omitted=references), replace(read_variable(given["var"]), omitted=())]


@structure
class Formula:
    """A parsed formula. A variable is `categorical` only where the formula says so, with C()."""

    response: Expression
    trials: Expression | None
    products: list[tuple[Variable, ...]]
    offsets: list[Expression]
    intercept: bool
    # Each set of fixed effects, as the variables whose combinations are its levels.
    absorbed: list[tuple[Expression, ...]]
    # The response is a + b: a sum to R, but events and failures to patsy.
    summed: bool
    # The response is wrapped in factor().
    response_as_levels: bool
    # The products on each side of the last ~ in y ~ x | d ~ z.
    endogenous: Products
    instruments: Products


def parse_formula(text: str, resolve: Resolver, others: Callable[[set[str]], Sequence[str]]) -> Formula:
    """Parse --formula. `resolve` gives a name's column, and `others` the columns of `.`, given those in use."""
    tokens, first_stage = _split_first_stage(tokenize(text, FLAG))
    sides = split_at(tokens, "~")
    if sum(token.is_operator("~") for token in tokens) > 1 or len(split_at(sides[-1], "|")) > 2:
        raise misplaced_part(FLAG)
    if not all(sides) or not (root := parse(tokens, FLAG)).is_infix("~"):
        raise InputError(f"{FLAG} {quoted(text)} needs a response, one ~ and predictors, as in 'y ~ a + b'.")
    left, right = root.parts
    try:
        outcome, trials = _read_response(left, resolve)
        response = outcome.expression
        absorbed = []
        if right.is_infix("|"):
            right, effects = right.parts
            absorbed = _read_absorbed([effects], FLAG, resolve)
        taken = [response, *filter(None, [trials]), *(part for effect in absorbed for part in effect)]
        endogenous, instruments = [_read_stage(side, resolve) for side in first_stage] or [[], []]
        taken += [variable.expression for product in endogenous + instruments for variable in product]
        terms = _RightSide(resolve, lambda: others({name for expression in taken for name in expression.names}))
        products, offsets, intercept = terms.read(right)
    except RecursionError:
        raise too_deep(FLAG) from None
    return Formula(
        response,
        trials,
        products,
        offsets,
        intercept,
        absorbed,
        left.is_infix("+"),
        outcome.categorical,
        endogenous,
        instruments,
    )


def _split_first_stage(tokens: list[Token]) -> tuple[list[Token], list[list[Token]]]:
    """The formula without its part | d ~ z, and the two sides of that part if it has one."""
    if len(sides := split_at(tokens, "~")) != 3:
        return tokens, []
    *earlier, endogenous = split_at(sides[1], "|")
    misplaced = any(token.is_operator("~") for token in endogenous + sides[2]) or split_at(sides[2], "|")[1:]
    if misplaced or not (earlier and endogenous and sides[2]):
        raise misplaced_part(FLAG)
    return tokens[: -len(endogenous) - len(sides[2]) - 2], [endogenous, sides[2]]


def _read_stage(tokens: list[Token], resolve: Resolver) -> Products:
    products, offsets, _ = _RightSide(resolve, list).read(node := parse(tokens, FLAG))
    if offsets or not products or any(each.kind == "dot" for each in node.walk()):
        raise InputError(f"In {FLAG}, name the terms on each side of the last ~, and no offset, as in 'y ~ x | d ~ z'.")
    return products


def parse_absorbed(text: str, flag: str, resolve: Resolver) -> list[tuple[Expression, ...]]:
    """Fixed effects with commas or + between them; firm^year and firm:year are the combinations of two columns."""
    parts = [part for part in split_at(tokenize(text, flag), ",") if part]
    if not parts:
        raise InputError(f"{flag} names no column. Write it as firm,year.")
    return _read_absorbed([parse(part, flag) for part in parts], flag, resolve)


def _read_absorbed(sums: list[Node], flag: str, resolve: Resolver) -> list[tuple[Expression, ...]]:
    effects: dict[frozenset[Expression], tuple[Expression, ...]] = {}
    for effect in (effect for node in sums for effect in node.unbracketed.split("+")):
        if effect == Node("number", "0"):
            continue
        parts, waiting = dict[Expression, None](), [effect]
        while waiting:
            node = waiting.pop().unbracketed
            if node.is_infix("**", ":") or (node.is_call(*AS_LEVELS) and len(node.parts) == 1):
                waiting += reversed(node.parts)
            elif node.kind in ("name", "function") and (expression := from_node(node, flag, resolve)).names:
                parts[expression] = None
            else:
                raise InputError(
                    f"In {flag}, fixed effects are columns with + between them, and firm^year for combinations. "
                    "Put arithmetic inside I()."
                )
        effects.setdefault(frozenset(parts), tuple(parts))
    return list(effects.values())


def _read_outcome(node: Node, resolve: Resolver) -> Variable:
    """R takes a factor's first level for failure, and all the others for the event."""
    variable = _read_variable(node, resolve)
    expression, tree = variable.expression, variable.reference or variable.expression.tree
    if tree[0] in BASES:
        raise InputError(f"In {FLAG}, {quoted(expression.text)} gives several columns. It cannot be the response.")
    if not makes_levels(tree):
        return variable
    if tree[0] == "relevel" and tree[2][0] == "string":
        first = tree[2][1]
    elif tree[0] in ("factor", "cut") and not any(next_to_learn(tree)) and (listed := all_levels(tree, ())):
        first = listed[0]
    else:
        raise InputError(f"In {FLAG}, {quoted(expression.text)} cannot be the response. Write a condition, as y > 3.")
    return Variable(Expression.of_tree(f"{expression.label}!={first!r}", ("NotEq", tree, ("string", first))), True)


def _read_response(node: Node, resolve: Resolver) -> tuple[Variable, Expression | None]:
    if not node.is_call("cbind"):
        return _read_outcome(node, resolve), None
    if len(node.parts) != 2:
        raise InputError(f"In {FLAG}, write a binomial response as cbind(events, failures).")
    counts = [part.parts[0] if part.kind == "argument" else part for part in node.parts]
    total = Node("operator", "+", tuple(Node("operator", "(", (count,)) for count in counts))
    return Variable(from_node(counts[0], FLAG, resolve), False), from_node(total, FLAG, resolve)


class _RightSide:
    def __init__(self, resolve: Resolver, everything: Callable[[], Sequence[str]]) -> None:
        self._resolve, self._everything = resolve, everything
        # An offset is an expression, and has its bit like any variable.
        self._bits: dict[Variable | Expression, int] = {}

    def read(self, node: Node) -> tuple[list[tuple[Variable, ...]], list[Expression], bool]:
        algebra = Algebra(self._leaf)
        terms, variables = algebra.expand(node), list(self._bits)
        offsets = {bit: key for key, bit in self._bits.items() if isinstance(key, Expression)}
        # R would add each of these to the linear predictor all the same, and drop the term that holds it.
        if any(term & bit and (term != bit or bit in algebra.removed) for term in terms for bit in offsets) or (
            offsets.keys() - terms
        ):
            raise InputError(f"In {FLAG}, an offset can only be added, as in + offset(-x). Put arithmetic inside it.")
        products = [
            tuple(variable for index in _indices(term) if isinstance(variable := variables[index], Variable))
            for term in terms
            if term not in offsets
        ]
        return products, list(offsets.values()), algebra.intercept

    def _bit(self, key: Variable | Expression) -> int:
        return self._bits.setdefault(key, 1 << len(self._bits))

    def _leaf(self, node: Node) -> Terms:
        if node.kind == "dot":
            return [self._bit(Variable(Expression.of_name(name), False)) for name in self._everything()]
        if node.is_call("offset") and len(node.parts) == 1:
            return [self._bit(from_node(node.parts[0], FLAG, self._resolve))]
        if node.is_call("i"):
            variables = read_indicators(node, lambda part: _read_variable(part, self._resolve))
            return [sum({*map(self._bit, variables)})]
        if node.is_infix("|") and not _is_condition(node):
            return [self._bit(each) for each in _read_random_intercepts(node, self._resolve)]
        _check_term(node)
        if node.kind == "operator":
            node = Node("operator", "(", (node,))
        return [self._bit(_read_variable(node, self._resolve))]


def _read_variable(node: Node, resolve: Resolver) -> Variable:
    """A column that is only made into levels, or given a reference, is still that column."""
    expression = from_node(node, FLAG, resolve, whole_term=True)
    tree = expression.tree
    if is_plain_factor(tree) and node.kind == "function" and node.parts[0].kind != "argument":
        return replace(_read_variable(node.parts[0], resolve), categorical=True)
    if tree[0] in ("relevel", "treatment"):
        inner = tree[1][1] if is_plain_factor(tree[1]) else tree[1]
        if inner[0] == "name" and not any(next_to_learn(tree)):
            return Variable(Expression.of_name(inner[1]), True, reference=tree)
    return Variable(expression, False)


def _indices(term: int) -> list[int]:
    indices = []
    while term:
        indices.append((lowest := term & -term).bit_length() - 1)
        term ^= lowest
    return indices


def _is_condition(node: Node) -> bool:
    return any(part.unbracketed.is_operator(*COMPARISON_SIGNS, "&", "!") for part in node.parts)


def _read_random_intercepts(node: Node, resolve: Resolver) -> list[Variable]:
    """As in lme4, (1 | a:b) has a level for each combination, and (1 | a/b) is (1 | a) + (1 | a:b)."""
    if node.parts[0] != Node("number", "1"):
        raise InputError(
            f"{FLAG} has {quoted(f'({render(node)})')}. srb fits random intercepts, as (1 | g), but no random slopes. "
            "For a fixed slope in each level write x:C(g), and for 'a or b' write I(a | b)."
        )
    variables, parts = [], list[Expression]()
    for nested in node.parts[1].unbracketed.split("/"):
        for part in nested.unbracketed.split(":", "**"):
            if (
                part.kind not in ("name", "function")
                or (variable := _read_variable(part, resolve)).expression.tree[0] in BASES
            ):
                raise InputError(f"In {FLAG}, write a random intercept as (1 | g), (1 | a:b) or (1 | a/b).")
            parts.append(variable.expression)
        tree = ("paste", *(each.tree for each in parts), ("string", ":")) if parts[1:] else parts[0].tree
        variables.append(Variable(Expression.of_tree(":".join(each.text for each in parts), tree), True, random=True))
    return variables


def _check_term(node: Node) -> None:
    if node.kind in ("number", "string", "truth"):
        raise InputError(
            f"{FLAG} cannot use {quoted(node.text)} as a term. Put arithmetic inside I(), and an unusual name in "
            "`backticks`."
        )
    # R would make one variable of all that stands on each side: y ~ a + b > 1 is y ~ I(a + b > 1).
    if node.is_operator(*COMPARISON_SIGNS, "&", "!") and any(part.is_infix("+", "-") for part in node.parts):
        raise InputError(
            f"In {FLAG}, {quoted(render(node))} would be one term. Put brackets around the condition alone, as in "
            "a + (b > 1), or the whole of it inside I()."
        )
