"""Whether an expression gives numbers, truth values or text, and whether it uses each as it can be used."""

from collections.abc import Mapping

from srb_cli.common.errors import InputError, quoted
from srb_cli.formula.arithmetic import COMPARISONS, TRUTH_VALUED
from srb_cli.formula.grouping import makes_levels
from srb_cli.formula.signatures import LEVEL_MAKERS, operands_of
from srb_cli.formula.trees import ABSENT, NOT_AVAILABLE, Tree, branches, subtrees
from srb_cli.tables.columns import Kind


def kind_of(whole: Tree, text: str, kinds: Mapping[str, Kind]) -> Kind:
    def visit(tree: Tree) -> Kind:
        operation = tree[0]
        if operation == "name":
            return kinds[tree[1]]
        if operation in ("number", "string"):
            if tree in (ABSENT, NOT_AVAILABLE):
                return Kind.EMPTY
            return Kind.TEXT if operation == "string" else Kind.BOOLEAN if isinstance(tree[1], bool) else Kind.NUMBER
        arguments = [visit(branch) for branch in branches(tree)]
        operands = arguments[: len(operands_of(tree))]
        if operation == "I":
            return operands[0]
        if operation == "c":
            return _common(operands)
        if operation in ("is.na", "as.numeric"):
            if operation == "as.numeric" and any(each[0] == "interaction" for each in subtrees(tree)):
                raise InputError(f"{quoted(text)} numbers the levels of an interaction. Use it as levels.")
            return Kind.BOOLEAN if operation == "is.na" else Kind.NUMBER
        if operation in {*LEVEL_MAKERS, "paste", "as.character"} - {"cut"}:
            return Kind.TEXT
        if operation == "ifelse" and operands[0] != Kind.TEXT:
            if any(map(makes_levels, tree[2:])):
                raise InputError(f"In {quoted(text)}, R's ifelse() would give a factor's codes. Use as.character().")
            return _common(operands[1:])
        if operation in (*COMPARISONS, "In") and set(arguments) == {Kind.TEXT}:
            if operation not in ("Eq", "NotEq", "In") and any(map(makes_levels, tree[1:])):
                raise InputError(f"{quoted(text)} orders levels with < or >. Compare the column itself, or use %in%.")
            return Kind.BOOLEAN
        if Kind.TEXT in (arguments if operation == "In" else operands):
            raise InputError(
                f"{quoted(text)} uses text as a number. Text can only be compared with text, as in I(region == 'west')."
            )
        if operation == "cut" and makes_levels(tree):
            return Kind.TEXT
        return Kind.BOOLEAN if operation in (*TRUTH_VALUED, "In") else Kind.NUMBER

    return visit(whole)


def _common(kinds: list[Kind]) -> Kind:
    given = set(kinds) - {Kind.EMPTY}
    return Kind.TEXT if Kind.TEXT in given else Kind.BOOLEAN if given == {Kind.BOOLEAN} else Kind.NUMBER
