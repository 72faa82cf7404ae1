"""The terms of a model with instruments, and a warning where fixed effects seem meant as instruments."""

from collections.abc import Sequence

from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.specification import Instruments, Predictors, Term, Variable, code_terms
from srb_cli.formula.expressions import Expression
from srb_cli.tables.columns import Kind
from srb_cli.tables.table import Table

Products = Sequence[tuple[Variable, ...]]
# Nobody takes the levels of these.
CONTINUOUS = ("log", "log1p", "sqrt", "exp", "Pow", "scale")
HEAD_ROWS = 100


def instrumented_terms(
    exogenous: Products, endogenous: Products, excluded: Products, intercept: bool, notices: Notices
) -> tuple[tuple[Term, ...], Instruments]:
    """The terms of the structural equation and then the instruments, each coded as in its own stage."""

    def keys(products: Products) -> set[frozenset[Variable]]:
        return {frozenset(term.variables) for term in code_terms(products, intercept=False)}

    exogenous_keys, endogenous_keys, excluded_keys = keys(exogenous), keys(endogenous), keys(excluded)
    terms = code_terms([*exogenous, *endogenous], intercept)
    if both := [
        term.name for term in terms if frozenset(term.variables) in endogenous_keys & (exogenous_keys | excluded_keys)
    ]:
        raise InputError(
            f"In --formula, {quoted(both[0])} is endogenous, and is also a predictor or an instrument. Write it once, "
            "as d is in 'y ~ x | d ~ z'."
        )
    new = [each for each in excluded if not keys([each]) <= exogenous_keys]
    instruments = [
        each
        for each in code_terms([*exogenous, *new], intercept)
        if frozenset(each.variables) in excluded_keys - exogenous_keys
    ]
    sources = [{name for variable in each for name in variable.expression.names} for each in endogenous]
    if derived := [
        term.name
        for term in (*terms, *instruments)
        if frozenset(term.variables) not in endogenous_keys
        and any(own <= {name for each in term.variables for name in each.expression.names} for own in sources)
    ]:
        notices.warn(
            "endogenous_predictor",
            f"{listed(derived)} is made from an endogenous column, but is taken as exogenous. Instrument it too, as in "
            "'y ~ x | d + d:x ~ z + z:x'.",
        )
    numbers = tuple(number for number, term in enumerate(terms) if frozenset(term.variables) in endogenous_keys)
    return (*terms, *instruments), Instruments(numbers, len(terms))


def check_absorbed_terms(
    table: Table, predictors: Predictors, effects: Sequence[tuple[Expression, ...]], notices: Notices
) -> None:
    """R's ivreg writes the instruments after the bar, and with them each exogenous predictor again."""
    alone = [parts[0] for parts in effects if len(parts) == 1]
    terms = {term.variables[0].expression for term in predictors.terms if len(term.variables) == 1}
    numbers = {each.bare: Kind.NUMBER for each in alone if each.bare and table.kind(each.bare) == Kind.NUMBER}
    head = table.head(numbers, HEAD_ROWS) if numbers else {}

    def is_suspect(each: Expression) -> bool:
        if each.bare:
            return each in terms or any(value and value % 1 > 0 for value in head.get(each.bare, ()))
        tree, kinds = (
            each.tree[1] if each.tree[0] == "I" else each.tree,
            {name: table.kind(name) for name in each.names},
        )
        return each in terms or tree[0] in CONTINUOUS or each.kind(kinds) == Kind.BOOLEAN

    if suspects := [each.label for each in alone if is_suspect(each)]:
        _warn(suspects, notices)


def check_absorbed_levels(predictors: Predictors, levels: Sequence[int], notices: Notices) -> None:
    """Factors of two levels are not worth absorbing, unless they go with an interaction, as treated and after do."""
    used = {name for variable in predictors.variables for name in variable.expression.names}
    absorbed = {name for parts in predictors.absorbed for part in parts for name in part.names}
    if max(levels) == 2 and used.isdisjoint(absorbed) and not notices.has("absorbed_like_instruments"):
        _warn(predictors.absorbed_names, notices)


def _warn(names: Sequence[str], notices: Notices) -> None:
    notices.warn(
        "absorbed_like_instruments",
        f"What follows the bar is taken as fixed effects, but {listed(names)} may be meant as in R's ivreg. For "
        "instruments, write 'y ~ x | d ~ z', where d is endogenous and z is its instrument. For fixed effects, "
        "--absorb says so plainly.",
    )
