"""From the options and a table's columns to a specification: which column plays which part."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from srb_cli.common import limits
from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ModelOptions, PenaltyOptions
from srb_cli.design.definitions import DefinedTable
from srb_cli.design.instruments import check_absorbed_terms, instrumented_terms
from srb_cli.design.screening import screen
from srb_cli.design.specification import Predictors, Specification, Variable, code_terms
from srb_cli.formula.expressions import Expression, parse_expression
from srb_cli.formula.grouping import uses_of_names
from srb_cli.tables import names
from srb_cli.tables.columns import Kind

RESPONSE_NAMES = ("y", "target", "label", "response", "outcome")


def specify(table: DefinedTable, options: ModelOptions, notices: Notices) -> Specification:
    """The model that the options ask for, with names resolved and kinds checked. Only the table's head is read."""
    roles = {
        role: table.resolve(name, f"--{role}")
        for role in ("weights", "trials", "counts", "exposure")
        if (name := getattr(options, role)) is not None
    }
    if options.sampling_weights is not None:
        roles["weights"] = table.resolve(options.sampling_weights, "--sampling-weights")
    strata = None if options.strata is None else _resolve_cluster(options.strata, table, "--strata")
    added = [table.resolve(name, "--offset") for name in options.offset]
    clusters = tuple(_resolve_cluster(name, table) for name in options.cluster)
    if len(set(clusters)) < len(clusters):
        raise InputError("--cluster names one column twice. Keep one.")
    if strata and clusters:
        # A survey numbers its units within each stratum.
        clusters = (table.cross([strata, *clusters]),)
    declared = frozenset(table.resolve_all(options.categorical, "--categorical"))
    folds = (name := PenaltyOptions(cv=options.cv).fold_column) and table.resolve(name, "--cv")
    taken = {*roles.values(), *added, *clusters, *filter(None, [folds, strata])}
    taken |= {source for name in taken for source in table.sources(name)}
    taken.update(table.resolve_all(options.exclude, "--exclude"))

    absorbed = [each for text in options.absorb for each in _read_absorbed(text, table)]

    def others(responses: Iterable[str]) -> list[str]:
        unavailable = {*taken, *table.related(list(responses)), *(part.bare for each in absorbed for part in each)}
        return screen(table, [name for name in table.kinds if name not in unavailable], declared, notices)

    def column(role: str) -> Expression | None:
        return Expression.of_name(roles[role]) if role in roles else None

    trials, offsets, intercept = column("trials"), [], options.intercept
    as_levels, formula, instruments = False, None, None
    products: list[tuple[Variable, ...]]
    if options.formula is None:
        response, chosen = _response_and_predictors(
            table, options, taken | {name for each in absorbed for part in each for name in part.names}
        )
        products = [(Variable(Expression.of_name(name), False),) for name in chosen or others(response.names)]
    else:
        from srb_cli.formula.parsing import parse_formula

        formula = parse_formula(options.formula, lambda name: table.resolve(name, "--formula"), others)
        absorbed += formula.absorbed
        if formula.summed and not trials and re.search("^(quasi.?)?binomial|logi|probit", options.family, re.I):
            raise InputError(
                f"In --formula, the response {quoted(formula.response.text)} is a sum to R, but two counts to patsy. "
                "Write cbind(events, failures), or I(a + b) for the sum."
            )
        as_levels = formula.response_as_levels
        if trials and formula.trials:
            raise InputError("--trials and cbind() each give the number of trials. Keep one.")
        response, products, offsets = formula.response, formula.products, formula.offsets
        trials, intercept = trials or formula.trials, intercept and formula.intercept
    offsets += map(Expression.of_name, added)
    if exposure := column("exposure"):
        offsets.append(parse_expression(f"log({exposure.text})", "--exposure"))

    def typed(variable: Variable) -> Variable:
        kind = _kind(table, variable.expression)
        levels = variable.categorical or variable.expression.bare in declared or kind in (Kind.TEXT, Kind.BOOLEAN)
        # i(period, treated) multiplies by TRUE as by 1.
        return variable if variable.omitted == () and kind != Kind.TEXT else replace(variable, categorical=levels)

    def typed_products(products: Sequence[tuple[Variable, ...]]) -> list[tuple[Variable, ...]]:
        distinct = (tuple(dict.fromkeys(map(typed, product))) for product in products)
        return list({frozenset(product): product for product in distinct}.values())

    absorbed = list({frozenset(each): each for each in absorbed}.values())
    # Absorbed effects hold an intercept, so the factors are coded as if there were one.
    terms = code_terms(products := typed_products(products), intercept or bool(absorbed))
    if formula and formula.endogenous:
        stage = typed_products(formula.endogenous), typed_products(formula.instruments)
        terms, instruments = instrumented_terms(products, *stage, intercept or bool(absorbed), notices)
    predictors = Predictors(terms, tuple(offsets), tuple(absorbed))
    if formula and not instruments:
        check_absorbed_terms(table, predictors, formula.absorbed, notices)
    if absorbed and options.firth:
        raise InputError("--firth cannot be combined with absorbed effects. Give those factors as terms instead.")
    for part in (part for each in absorbed for part in each):
        _kind(table, part)
        if part == response:
            raise InputError(f"{quoted(response.label)} is both the response and absorbed. Leave it out of one.")
    _check_predictors(predictors, response)
    for expression in filter(None, [*offsets, column("weights"), column("counts"), trials]):
        if _kind(table, expression) == Kind.TEXT:
            raise InputError(
                f"{quoted(expression.label)} holds text, but weights, trials, counts and offsets must be numbers."
            )

    where, where_columns, filtered = options.condition, dict[str, str](), dict[str, Kind]()
    if where is not None:
        from srb_cli.formula import row_filter

        where, where_columns, filtered = row_filter.prepare(where, table)

    outcome = typed(Variable(response, as_levels))
    if options.event is not None and not outcome.categorical and response.bare and not _is_number(options.event):
        outcome = replace(outcome, categorical=True)
    specification = Specification(
        predictors, {}, outcome, column("weights"), trials, column("counts"), clusters, where, where_columns, declared
    )
    specification = replace(specification, folds=folds)
    sampled = options.sampling_weights is not None
    specification = replace(specification, instruments=instruments, strata=strata, sampled=sampled)
    wanted = _wanted_kinds(specification.variables, filtered, declared, table)
    if unused := sorted(declared - wanted.keys()):
        notices.warn("unused_option", f"--categorical names {listed(unused)}, which the model does not use.")
    table.note_styles(wanted)
    table.check_weights([name for each in filter(None, (column("weights"), column("counts"))) for name in each.names])
    for name in [*specification.keyed, *filter(None, (part.bare for each in absorbed for part in each))]:
        table.check_leading_zeros(name)
    return replace(specification, wanted=wanted)


def _resolve_cluster(name: str, table: DefinedTable, flag: str = "--cluster") -> str:
    parts = [part.strip() for part in re.split("[,+^:]", name)]
    if parts[1:] and not names.matches(name, table.kinds) and all(names.matches(each, table.kinds) for each in parts):
        if re.search("[,+]", name):
            raise InputError(
                f"{flag} takes one column, not {quoted(name)}. Write a^b for the combinations of two columns."
                + " Repeat the flag for multiway clustering." * (flag == "--cluster")
            )
        return table.cross([table.resolve(part, flag) for part in parts])
    return table.resolve(name, flag)


def _read_absorbed(text: str, table: DefinedTable) -> list[tuple[Expression, ...]]:
    """Names with commas between need no backticks, whatever they hold."""
    if all(names.matches(item, table.kinds) for item in text.split(",")) or names.matches(text, table.kinds):
        return [(Expression.of_name(name),) for name in table.resolve_all([text], "--absorb")]
    from srb_cli.formula.parsing import parse_absorbed

    return parse_absorbed(text, "--absorb", lambda name: table.resolve(name, "--absorb"))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _wanted_kinds(
    variables: Sequence[Variable], filtered: Mapping[str, Kind], declared: frozenset[str], table: DefinedTable
) -> dict[str, Kind]:
    """A column that serves only as levels is read as text, so that codes such as 007 and '3+' survive.

    Inside a function of levels, such as fct_lump_min(), that takes --categorical.
    """
    wanted = {name: Kind.TEXT for variable in variables for name in variable.expression.names} | dict(filtered)
    computed = [
        name
        for variable in variables
        if not (variable.categorical and variable.expression.bare)
        for name, as_levels in uses_of_names(variable.expression.tree)
        if not (as_levels and name in declared)
    ]
    for name in computed:
        wanted[name] = table.kind(name) if table.kind(name) != Kind.EMPTY else Kind.NUMBER
    return wanted


def _kind(table: DefinedTable, expression: Expression) -> Kind:
    kinds = {name: table.kind(name) for name in expression.names}
    for name, kind in kinds.items():
        if kind == Kind.NESTED:
            raise InputError(f"Column {quoted(name)} holds nested or unusual values. Flatten it, or leave it out.")
    return expression.kind(kinds)


def _response_and_predictors(
    table: DefinedTable, options: ModelOptions, taken: set[str]
) -> tuple[Expression, list[str]]:
    chosen = table.resolve_all(options.predictors, "-x")
    if options.predictors and not chosen:
        raise InputError("-x names no column. For an intercept alone, write --formula 'y ~ 1'.")
    if clash := [name for name in table.resolve_all(options.exclude, "--exclude") if name in chosen]:
        raise InputError(f"{listed(clash)} is given to both -x and --exclude. Keep one.")
    if options.response is not None:
        return Expression.of_name(table.resolve(options.response, "-y")), chosen
    unavailable = {*taken, *chosen, *table.non_predictors}
    free = [name for name in table.kinds if name not in unavailable and not name.startswith("__index_level_")]
    if not free:
        raise InputError("No column is left to be the response. Name it with -y.")
    likely = [name for name in free if name.casefold() in RESPONSE_NAMES]
    return Expression.of_name(likely[0] if len(likely) == 1 else free[-1]), chosen


def _check_predictors(predictors: Predictors, response: Expression) -> None:
    if not predictors.terms:
        raise InputError("The model has neither predictors nor an intercept. Name some with -x.")
    if len(predictors.terms) > limits.TERMS:
        raise InputError(f"The model has more terms than the limit of {limits.TERMS:,}. Choose fewer with -x.")
    for term in (term for term in predictors.terms if term.is_penalized):
        if term.variables[1:]:
            raise InputError(
                f"--formula has {quoted(term.name)}, but a smooth or a random intercept must stand alone. For a curve "
                "in each level, write ns(x, df = 4):g; srb fits no random slopes."
            )
        if term.is_random and [each.name for each in predictors.factors].count(name := term.variables[0].name) > 1:
            raise InputError(f"--formula has {quoted(name)} both as a factor and as a random intercept. Keep one.")
    if twice := [name for name, count in Counter(each.name for each in predictors.factors).items() if count > 1]:
        raise InputError(f"--formula orders the levels of {listed(twice)} in two ways. Write it alike in each term.")
    terms = Counter(frozenset(term.variables) for term in predictors.terms)
    if repeated := [term.name for term in predictors.terms if terms[frozenset(term.variables)] > 1]:
        raise InputError(f"--formula has {quoted(repeated[0])} twice, with other references in i(). Keep one.")
    if any(variable.expression == response for variable in predictors.variables):
        raise InputError(f"{quoted(response.label)} is both the response and a predictor. Leave it out of one.")
