"""Computes trees on the rows of a batch, with R's rules for missing values. No text is ever run as code."""

from collections.abc import Callable, Sequence

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError
from srb_cli.formula import curves, grouping, smooths
from srb_cli.formula.arithmetic import COMPARISONS, OPERATIONS, TRUTH_VALUED
from srb_cli.formula.computed import Computed, either, number_in
from srb_cli.formula.settings import Constant, constants
from srb_cli.formula.signatures import BASES, LEVEL_MAKERS, VECTORS, operands_of
from srb_cli.formula.trees import NOT_AVAILABLE, Tree


class Evaluator:
    def __init__(self, column: Callable[[str], Computed], rows: int) -> None:
        self._column, self._rows = column, rows
        self._known: dict[Tree, Computed] = {}

    def value(self, tree: Tree) -> Computed:
        """The tree's values, shape (rows,), or (columns, rows) for a curve. Each tree is computed once."""
        if tree not in self._known:
            with np.errstate(all="ignore"):
                result = self._visit(tree)
            values = result.values if result.values.ndim else np.full(self._rows, result.values)
            missing = None if result.missing is None else np.broadcast_to(result.missing, self._rows)
            self._known[tree] = result._replace(values=values, missing=missing)
        return self._known[tree]

    def _visit(self, tree: Tree) -> Computed:
        operation = tree[0]
        if operation == "name":
            return self._column(tree[1])
        if operation in ("number", "string", *VECTORS):
            return _single(constants(tree))
        if operation == "column":
            curve = self.value(tree[1])
            return Computed(curve.values[int(tree[2][1])], curve.missing)
        if operation == "tensor":
            across, along = map(self.value, tree[1:])
            return Computed(
                smooths.surface_columns(across.values, along.values), either([across.missing, along.missing])
            )
        if operation in BASES:
            operand = self.value(tree[1])
            return Computed(curves.columns(tree, operand.values), operand.missing)
        operands = [self._visit(operand) for operand in operands_of(tree)]
        if operation in LEVEL_MAKERS or operation == "paste":
            return grouping.group(tree, operands)
        first = operands[0]
        if operation == "I":
            return first
        if operation == "as.character":
            return first.as_levels()
        if operation == "as.numeric":
            return _as_number(tree[1], first)
        if operation == "In":
            return _is_in(first, constants(tree[2]))
        if operation == "ifelse":
            branches = zip(operands[1:], tree[2:], strict=True)
            truth = all(value.truth or branch == NOT_AVAILABLE for value, branch in branches)
            return _choose(*operands)._replace(truth=truth)
        if operation in COMPARISONS and first.labels is not None:
            operands = _on_shared_labels(operands)
        values = np.asarray(OPERATIONS[operation](*(operand.values for operand in operands)))
        missing = either(operand.missing for operand in operands)
        return Computed(
            values, None if missing is None else missing & np.isnan(values), None, operation in TRUTH_VALUED
        )


def _single(values: list[Constant]) -> Computed:
    match values:
        case [str(text)]:
            return Computed(np.zeros(()), None, [text])
        case [None]:
            return Computed(np.array(np.nan), np.array(True))
        case [number]:
            return Computed(np.array(number, np.float64), truth=isinstance(number, bool))
    raise InputError(f"--formula has {len(values):,} values where each row needs one. To match any of them, use %in%.")


def _on_shared_labels(operands: Sequence[Computed]) -> list[Computed]:
    """With the labels sorted, so that the codes compare as the texts do."""
    operands = [operand.as_levels() for operand in operands]
    labels = sorted({label for operand in operands for label in operand.labels or ()})
    indices = {label: index for index, label in enumerate(labels)}
    return [
        Computed(operand.looked_up([indices[label] for label in operand.labels or ()]), operand.missing, labels)
        for operand in operands
    ]


def _choose(test: Computed, yes: Computed, no: Computed) -> Computed:
    """R's ifelse(). The branch that is not chosen may be missing or undefined."""
    if yes.labels is not None or no.labels is not None:
        yes, no = _on_shared_labels([yes, no])
    unknown, chosen = np.isnan(test.values), test.values != 0
    missing: list[Array | None] = [test.missing]
    for branch, rows in ((yes, chosen & ~unknown), (no, ~chosen)):
        missing.append(None if branch.missing is None else branch.missing & rows)
    values = np.where(unknown, np.nan, np.where(chosen, yes.values, no.values))
    return Computed(values, either(missing), yes.labels)


def _is_in(operand: Computed, table: list[Constant]) -> Computed:
    """R's %in%. A missing value is not in the table, unless NA is."""
    if operand.labels is None:
        found = np.isin(operand.values, [value for value in table if value is not None])
        values = np.where(np.isnan(operand.values), np.nan, found)
    else:
        members = set(table)
        values = operand.looked_up([label in members for label in operand.labels])
    return Computed(values if operand.missing is None else np.where(operand.missing, None in table, values), truth=True)


def _as_number(tree: Tree, operand: Computed) -> Computed:
    """A factor gives the positions of its levels, and text the numbers that it spells."""
    if operand.labels is None:
        return operand._replace(truth=False)
    if not grouping.makes_levels(tree):
        return Computed(operand.looked_up(list(map(number_in, operand.labels))), operand.missing)
    indices = {label: index for index, label in enumerate(grouping.all_levels(tree, operand.labels), start=1)}
    return Computed(operand.looked_up([indices.get(label, np.nan) for label in operand.labels]), operand.missing)
