"""A model's columns and terms, as far as they are known before the rows are read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

from srb_cli.common.classes import structure
from srb_cli.formula.expressions import Expression, Variable
from srb_cli.formula.smooths import SMOOTHS
from srb_cli.tables.columns import Kind


@dataclass(frozen=True)
class Term:
    """A product of variables. With none it is the intercept."""

    variables: tuple[Variable, ...]
    # The factors with full dummy coding: a column for their first level too.
    fully_coded: frozenset[Variable] = frozenset()
    # For those of them that stand in i(), the levels that get no column after all.
    omitted: Mapping[Variable, tuple[str, ...]] = field(default_factory=dict, compare=False)

    @property
    def name(self) -> str:
        names = (f"(1 | {each.name})" if each.random else each.name for each in self.variables)
        return ":".join(names) or "(Intercept)"

    @property
    def is_random(self) -> bool:
        return any(variable.random for variable in self.variables)

    @property
    def is_penalized(self) -> bool:
        """Whether it has a penalty of its own, as a smooth or a random intercept."""
        return self.is_random or any(variable.expression.tree[0] in SMOOTHS for variable in self.variables)

    @property
    def factors(self) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if variable.categorical)

    @property
    def numbers(self) -> tuple[Expression, ...]:
        return tuple(variable.expression for variable in self.variables if not variable.categorical)

    @property
    def columns(self) -> list["Term"]:
        """A term for each combination of its bases' columns. The first variable varies fastest."""
        choices = [[Variable(column, False) for column in each.basis] or [each] for each in reversed(self.variables)]
        return [replace(self, variables=chosen[::-1]) for chosen in product(*choices)]


def code_terms(products: Sequence[tuple[Variable, ...]], intercept: bool) -> tuple[Term, ...]:
    """The terms in R's order and coding: a factor loses its first level if an earlier term holds the rest.

    With no intercept, the model's first factor keeps all its levels. Random intercepts keep all, and come last.
    """
    terms = [Term(())] if intercept else []
    earlier: dict[Variable, list[frozenset[Variable]]] = {}
    needs_constant = not intercept
    for written in sorted(products, key=lambda each: (Term(each).is_random, len(each))):
        variables = tuple(replace(each, omitted=None) for each in written)
        omitted = {
            variable: each.omitted
            for variable, each in zip(variables, written, strict=True)
            if each.categorical and each.omitted is not None
        }
        fully_coded = set(omitted)
        for factor in (each for each in Term(variables).factors if not omitted.get(each)):
            rest = set(variables) - {factor}
            covered = not rest or any(rest <= other for other in earlier.get(next(iter(rest)), ()))
            if needs_constant or not covered or factor.random:
                fully_coded.add(factor)
            needs_constant = False
        terms.append(Term(variables, frozenset(fully_coded), omitted))
        for variable in variables:
            earlier.setdefault(variable, []).append(frozenset(variables))
    return tuple(terms)


@structure
class Predictors:
    """The right-hand side: all that a prediction needs."""

    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    # Each absorbed factor is the combinations of some columns' values.
    absorbed: tuple[tuple[Expression, ...], ...] = ()

    @property
    def absorbed_names(self) -> list[str]:
        return ["^".join(part.label for part in each) for each in self.absorbed]

    @property
    def has_penalties(self) -> bool:
        return any(term.is_penalized for term in self.terms)

    @property
    def intercept(self) -> bool:
        return bool(self.terms) and not self.terms[0].variables

    @cached_property
    def dense_terms(self) -> list[Term]:
        return [column for term in self.terms if not term.factors for column in term.columns]

    @cached_property
    def coded_terms(self) -> list[Term]:
        return [column for term in self.terms if term.factors for column in term.columns]

    @cached_property
    def factors(self) -> list[Variable]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @cached_property
    def multipliers(self) -> list[tuple[Expression, ...]]:
        """The numeric parts of the terms that also have factors."""
        return list(dict.fromkeys(term.numbers for term in self.coded_terms if term.numbers))

    @property
    def stored_numbers(self) -> int:
        """How many floats a row takes."""
        return len(self.dense_terms) - self.intercept + len(self.multipliers) + bool(self.offsets)

    @cached_property
    def variables(self) -> list[Variable]:
        offsets = [Variable(offset, False) for offset in self.offsets]
        return list(dict.fromkeys([*(variable for term in self.terms for variable in term.variables), *offsets]))


@structure
class Instruments:
    """The parts that the terms play in two-stage least squares, by their numbers."""

    endogenous: tuple[int, ...]
    # The terms from this one on are instruments, and no part of the structural equation.
    first: int


@structure
class Specification:
    """The whole model: the predictors, the response, and the columns in the other roles."""

    predictors: Predictors
    # Each column to read, and the kind to read it as.
    wanted: dict[str, Kind]
    response: Variable | None = None
    weights: Expression | None = None
    trials: Expression | None = None
    # Each row stands for so many rows, also in whatever is learnt from the data, such as knots.
    counts: Expression | None = None
    clusters: tuple[str, ...] = ()
    where: str | None = None
    where_columns: dict[str, str] = field(default_factory=dict)
    # The columns whose levels the user asked for by name.
    declared: frozenset[str] = frozenset()
    instruments: Instruments | None = None
    # A survey's strata, and whether the weights are sampling weights. Those say nothing of a row's variance.
    strata: str | None = None
    sampled: bool = False

    @property
    def keyed(self) -> tuple[str, ...]:
        """The columns whose keys a block has in `clusters`."""
        return self.clusters if self.strata is None else (*self.clusters, self.strata)

    # The column whose values are the folds of --cv.
    folds: str | None = None

    @property
    def multiples(self) -> dict[str, Expression]:
        """The roles that scale a row's part in the fit."""
        return {role: each for role in ("weights", "trials", "counts") if (each := getattr(self, role))}

    @cached_property
    def variables(self) -> list[Variable]:
        numbers = [Variable(expression, False) for expression in self.multiples.values()]
        named = [*self.keyed, *filter(None, [self.folds])]
        keyed = [*map(Expression.of_name, named), *(part for each in self.predictors.absorbed for part in each)]
        clusters = [Variable(expression, True) for expression in keyed]
        return list(dict.fromkeys([*filter(None, [self.response]), *self.predictors.variables, *numbers, *clusters]))

    def rewritten(self, change: Callable[[Variable], Variable]) -> "Specification":
        def number(expression: Expression) -> Expression:
            return change(Variable(expression, False)).expression

        terms = tuple(
            Term(
                tuple(map(change, term.variables)),
                frozenset(map(change, term.fully_coded)),
                {change(factor): labels for factor, labels in term.omitted.items()},
            )
            for term in self.predictors.terms
        )
        absorbed = tuple(
            tuple(change(Variable(part, True)).expression for part in each) for each in self.predictors.absorbed
        )
        predictors = Predictors(terms, tuple(map(number, self.predictors.offsets)), absorbed)
        response, trials = self.response and change(self.response), self.trials and number(self.trials)
        return replace(self, predictors=predictors, response=response, trials=trials)
