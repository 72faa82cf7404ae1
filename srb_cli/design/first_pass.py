"""Learns knots, centres, breaks and levels from the rows used, before the design is built. Most models skip it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.specification import Specification, Variable
from srb_cli.design.variables import Variables, admit
from srb_cli.engine.base import Chunk, Engine
from srb_cli.formula.expressions import Expression
from srb_cli.formula.grouping import combine
from srb_cli.formula.learning import COUNTING, Combinations, learn_from_levels, learn_from_numbers, next_to_learn
from srb_cli.formula.signatures import BASES, SUMMARIES, operands_of
from srb_cli.formula.sorted_sample import Extent, SortedSample, sort_into
from srb_cli.formula.trees import Tree, replaced
from srb_cli.tables.columns import Piece
from srb_cli.tables.table import Table

# These may have a value where an operand has none.
FORGIVING = {*SUMMARIES, "root_mean_square", "ifelse", "is.na", "In", "And", "Or"}


def learn(table: Table, specification: Specification, engine: Engine, notices: Notices) -> Specification:
    """The specification with its knots, centres and breaks filled in. Nested calls take a pass each."""
    while calls := {
        call: variable.name for variable in specification.variables for call in next_to_learn(variable.expression.tree)
    }:
        of_levels = {call: name for call, name in calls.items() if call[0] in COUNTING}
        pieces = table.pieces(specification.wanted, 2 * len(calls) + len(specification.wanted))
        learnt = _from_levels(of_levels, pieces, specification, engine, notices) if of_levels else {}
        if of_numbers := {call: name for call, name in calls.items() if call not in of_levels}:
            learnt |= _from_numbers(of_numbers, pieces, specification, engine, notices)
        specification = specification.rewritten(partial(_with_learnt, learnt))
    if not any(variable.expression.tree[0] in BASES for variable in specification.variables):
        return specification
    return specification.rewritten(lambda variable: replace(variable, basis=variable.expression.basis()))


def _with_learnt(learnt: dict[Tree, Tree], variable: Variable) -> Variable:
    expression = Expression.of_tree(variable.expression.text, replaced(variable.expression.tree, learnt))
    return replace(variable, expression=expression)


def _from_levels(
    calls: dict[Tree, str], pieces: list[Piece], specification: Specification, engine: Engine, notices: Notices
) -> dict[Tree, Tree]:
    totals = [Combinations() for _ in calls]
    for parts in engine.map(partial(_count_levels, specification, list(map(operands_of, calls))), pieces):
        for total, part in zip(totals, parts, strict=True):
            total.update(part)
    learnt = {}
    for (call, name), total in zip(calls.items(), totals, strict=True):
        if not total:
            raise _no_rows(name)
        learnt[call] = learn_from_levels(call, total, name, notices)
    return learnt


def _from_numbers(
    calls: dict[Tree, str], pieces: list[Piece], specification: Specification, engine: Engine, notices: Notices
) -> dict[Tree, Tree]:
    operands = list(dict.fromkeys(call[1] for call in calls))
    engine.expect(8 * len(operands) * sum(piece.rows for piece in pieces), specification.where is None)
    learnt = {}
    with closing(engine.new_store()) as store:
        summaries = store.load(partial(_sort_operands, specification, operands), pieces)
        for call, name in calls.items():
            index = operands.index(call[1])
            extents = [own[index] for own, _, _ in summaries]
            if faults := sum(own[index] for _, own, _ in summaries):
                raise InputError(
                    f"{quoted(name)} is infinite or undefined in {counted(faults, 'row')}. Mend them, or leave them "
                    "out with --where."
                )
            if not (rows := sum(extent.rows for extent in extents)):
                raise _no_rows(name)
            low, high = min(extent.low for extent in extents), max(extent.high for extent in extents)
            sample = SortedSample(store, len(pieces), str(index), rows, low, high)
            learnt[call] = learn_from_numbers(call, sample, name, notices)
    if any(unused for _, _, unused in summaries):
        notices.note(
            "learnt_from_rows_used",
            "Knots, centres and breaks come from the rows used. R takes them from the other rows too, unless those "
            "are removed from its table first.",
        )
    return learnt


def _no_rows(name: str) -> InputError:
    return InputError(
        f"No rows are left for {quoted(name)} to learn from. Check --where, the weights, and the model's columns for "
        "missing values."
    )


def _is_ready(tree: Tree) -> bool:
    return next(next_to_learn(tree), None) is None


def _surely_missing(tree: Tree, values: Variables) -> Iterator[Array | None]:
    """The rows that will have no value, whatever is learnt."""
    if _is_ready(tree):
        yield values.computed(tree).missing
    elif tree[0] not in FORGIVING:
        for operand in operands_of(tree):
            yield from _surely_missing(operand, values)
    elif tree[0] == "ifelse" and _is_ready(tree[1]):
        test = values.computed(tree[1])
        yield test.missing
        for branch, rows in ((tree[2], np.abs(test.values) > 0), (tree[3], test.values == 0)):
            yield from (missing & rows for missing in _surely_missing(branch, values) if missing is not None)
    elif tree[0] == "ifelse":
        yield from _surely_missing(tree[1], values)


def rows_used(specification: Specification, values: Variables) -> Array:
    """Whether the model can use each row, as far as that is known before anything is learnt."""
    trials = specification.trials
    waiting = trials is not None and not _is_ready(trials.tree)
    used = admit(replace(specification, trials=None) if waiting else specification, values, Counter())
    for variable in specification.variables:
        bare = variable.expression.bare
        for missing in [values.missing(bare)] if bare else _surely_missing(variable.expression.tree, values):
            if missing is not None:
                used &= ~missing
    return used


def _read(specification: Specification, piece: Piece) -> tuple[Variables, Array, Array | None]:
    """The values, whether each row is used, and how many rows each stands for."""
    used = rows_used(specification, values := Variables(piece.read(specification.wanted)))
    if not specification.counts:
        return values, used, None
    # Counts that make no sense are refused when the design is built.
    return values, used, np.nan_to_num(values.numbers(specification.counts), posinf=1).clip(1, 2**52).astype(np.int64)


def _sort_operands(
    specification: Specification, operands: list[Tree], piece: Piece
) -> tuple[Chunk, tuple[list[Extent], list[int], bool]]:
    """The summary has each operand's extent and its count of faulty rows, and whether any row is unused."""
    values, used, counts = _read(specification, piece)
    chunk: Chunk = {}
    extents, faults = [], []
    for index, operand in enumerate(map(values.computed, operands)):
        present = used if operand.missing is None else used & ~operand.missing
        sound = present & np.isfinite(operand.values)
        faults.append(int(np.count_nonzero(present) - np.count_nonzero(sound)))
        kept = operand.values.copy() if sound.all() else operand.values[sound]
        extents.append(sort_into(chunk, str(index), kept, None if counts is None else counts[sound]))
    return chunk, (extents, faults, not used.all())


def _count_levels(specification: Specification, groups: list[tuple[Tree, ...]], piece: Piece) -> list[Combinations]:
    values, used, counts = _read(specification, piece)
    totals = []
    for operands in groups:
        indices, combinations = combine(list(map(values.computed, operands)))
        present = used & ~np.isnan(indices)
        rows = np.bincount(indices[present].astype(np.intp), None if counts is None else counts[present])
        totals.append(total := Combinations())
        for index in np.flatnonzero(rows).tolist():
            total[combinations[index]] += int(rows[index])
    return totals
