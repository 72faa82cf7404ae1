"""Syntax to meaning: names become columns or constants, and calls become operations from a fixed list."""

import math
from collections.abc import Callable

from srb_cli.common.errors import InputError, quoted
from srb_cli.formula import signatures
from srb_cli.formula.signatures import CURVES, SIGNATURES, SUMMARIES, function_name, match_arguments
from srb_cli.formula.smooths import smooth_of
from srb_cli.formula.syntax import Node
from srb_cli.formula.trees import ABSENT, NOT_AVAILABLE, Tree, branches, is_truth

INFIX = {"+": "Add", "-": "Sub", "*": "Mult", "/": "Div", "**": "Pow", "%%": "Mod", "%/%": "FloorDiv"}
INFIX |= {"<": "Lt", "<=": "LtE", ">": "Gt", ">=": "GtE", "==": "Eq", "!=": "NotEq", "&": "And", "|": "Or"}
PREFIX = {"+": "UAdd", "-": "USub", "!": "Not"}
CONSTANTS: dict[str, Tree] = {"pi": ("number", math.pi), "Inf": ("number", math.inf), "NA": NOT_AVAILABLE}
CONSTANTS |= {"np.pi": CONSTANTS["pi"], "np.inf": CONSTANTS["Inf"], "np.nan": NOT_AVAILABLE}
SHORT_TRUTHS: dict[str, Tree] = {"T": ("number", True), "F": ("number", False)}


class Binder:
    def __init__(self, flag: str, resolve: Callable[[str], str]) -> None:
        self._flag, self._resolve = flag, resolve
        # The table's own spelling of each name that is a column.
        self.columns: dict[str, str] = {}

    def bind(self, node: Node, *, setting: bool = False, whole_term: bool = False) -> Tree:
        """A node's tree. It is a `setting` such as df = 4, a `whole_term` of a formula, or else an inner operand."""
        node = node.unbracketed
        if node.kind == "name":
            return self._name(node.text, setting, whole_term)
        if node.kind == "number":
            return ("number", float(node.text))
        if node.kind == "truth":
            return ("number", node.text == "TRUE")
        if node.kind == "string":
            return ("string", node.text[1:-1])
        if node.kind == "function":
            return self._call(node, setting, whole_term)
        if node.is_infix("%in%"):
            return ("In", self.bind(node.parts[0]), self._setting(node.parts[1], "what follows %in%"))
        if node.is_infix(":") and setting:
            return ("seq", *(self.bind(part, setting=True) for part in node.parts), ABSENT, ABSENT)
        if node.kind != "operator" or not (operation := (INFIX if node.parts[1:] else PREFIX).get(node.text)):
            raise InputError(
                f"{self._flag} cannot use {quoted(node.text)} inside an expression. That may hold names, numbers, "
                "brackets, + - * / **, comparisons and functions such as log(x)."
            )
        return (operation, *(self.bind(part, setting=setting) for part in node.parts))

    def _name(self, name: str, setting: bool, whole_term: bool) -> Tree:
        """A column comes before a constant, but the column inf is not taken for Inf."""
        if setting and name in (words := SHORT_TRUTHS | CONSTANTS | {"NULL": ABSENT, "None": ABSENT}):
            return words[name]
        try:
            column = self._resolve(name)
        except InputError:
            if whole_term or name not in SHORT_TRUTHS | CONSTANTS:
                raise
            return (SHORT_TRUTHS | CONSTANTS)[name]
        if name in CONSTANTS and column != name and not whole_term:
            return CONSTANTS[name]
        self.columns[name] = column
        return ("name", column)

    def _setting(self, node: Node, what: str) -> Tree:
        waiting = [tree := self.bind(node, setting=True)]
        for each in waiting:
            if each[0] == "name":
                raise InputError(
                    f"In {self._flag}, {what} must be the same for all rows, and {quoted(each[1])} is a column. "
                    "Give values, as in c(1, 2)."
                )
            waiting += () if each[0] in SUMMARIES else branches(each)
        return tree

    def _call(self, node: Node, setting: bool, whole_term: bool) -> Tree:
        if node.text == "C":
            return self._contrast(node)
        name = function_name(node.text, self._flag)
        if name in CURVES and not whole_term:
            raise InputError(
                f"In {self._flag}, {name}() gives several columns, so it can only be a predictor or part of an "
                "interaction. Put the arithmetic inside it."
            )
        signature, given = SIGNATURES[name], match_arguments(name, node.parts, self._flag)
        inner = setting and name not in SUMMARIES
        operands = []
        for parameter in signature.operands:
            operands += [self.bind(part, setting=inner) for part in given.get(parameter, ())]
            if parameter not in given and parameter in DEFAULTS:
                operands.append(DEFAULTS[parameter])
        settings = [
            self._setting(given[parameter][0], f"the {parameter} of {name}()") if parameter in given else ABSENT
            for parameter in signature.settings
        ]
        if name == "s":
            return smooth_of(operands, *settings)
        if name == "scale":
            return _scaled(*operands, *settings)
        if name == "as.integer":
            return ("trunc", ("as.numeric", *operands))
        return (name, *operands, *settings)

    def _contrast(self, node: Node) -> Tree:
        """patsy's C(x, Treatment(reference), levels=[...])."""
        plain = [part for part in node.parts if part.kind != "argument"]
        named = {part.text: part.parts[0] for part in node.parts if part.kind == "argument"}
        contrast = plain[1] if plain[1:] else named.pop("contrast", Node("name", "Treatment"))
        if not plain or plain[2:] or named.keys() - {"levels"} or contrast.text != "Treatment" or contrast.parts[1:]:
            raise InputError(f"In {self._flag}, write C(x) or C(x, Treatment('a')): {signatures.CONTRASTS}")
        levels = self._setting(named["levels"], "the levels of C()") if named else ABSENT
        tree = ("factor", self.bind(plain[0]), levels, ABSENT)
        for part in contrast.parts:
            reference = part.parts[0] if (part.kind, part.text) == ("argument", "reference") else part
            return ("treatment", tree, self._setting(reference, "the reference of Treatment()"))
        return tree


DEFAULTS: dict[str, Tree] = {"mean": ("number", 0.0), "sd": ("number", 1.0)}


def _scaled(operand: Tree, centre: Tree, spread: Tree) -> Tree:
    """R's scale(), which divides by the root mean square about whichever centre it is given."""
    by_mean = centre == ABSENT or is_truth(centre, True)
    centred = ("Sub", operand, ("mean", operand, ABSENT) if by_mean else centre)
    if spread == ABSENT or is_truth(spread, True):
        spread = ("sd", operand, ABSENT) if by_mean else ("root_mean_square", centred)
    return centred if is_truth(spread, False) else ("Div", centred, spread)
