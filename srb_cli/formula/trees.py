"""An expression's meaning, as nested tuples that hash, pickle and go into JSON."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

# ("name", column), ("number", value), ("string", text), or an operation followed by its arguments.
Tree = tuple[Any, ...]
LEAVES = ("name", "number", "string")
NOT_AVAILABLE: Tree = ("number", None)
# An argument that was not given.
ABSENT: Tree = ("string", None)


def branches(tree: Tree) -> tuple[Tree, ...]:
    return () if tree[0] in LEAVES else tree[1:]


def subtrees(tree: Tree) -> Iterator[Tree]:
    yield tree
    for branch in branches(tree):
        yield from subtrees(branch)


def names_in(tree: Tree) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each[1] for each in subtrees(tree) if each[0] == "name"))


def replaced(tree: Tree, replacements: Mapping[Tree, Tree]) -> Tree:
    if tree in replacements or tree[0] in LEAVES:
        return replacements.get(tree, tree)
    return (tree[0], *(replaced(branch, replacements) for branch in tree[1:]))


def vector(values: Sequence[float] | Sequence[str]) -> Tree:
    return ("c", *(("string", value) if isinstance(value, str) else ("number", float(value)) for value in values))


def is_truth(tree: Tree, truth: bool) -> bool:
    return tree[0] == "number" and tree[1] is truth


def to_document(tree: Tree) -> list[Any]:
    """The tree as JSON lists. JSON has no infinity, so that goes as text."""
    if tree[0] == "number" and tree[1] is not None and tree[1] - tree[1] != 0:
        return ["number", str(tree[1])]
    return list(tree) if tree[0] in LEAVES else [tree[0], *map(to_document, tree[1:])]


def from_document(document: Sequence[Any]) -> Tree:
    operation, *rest = document
    if operation not in LEAVES:
        return (str(operation), *map(from_document, rest))
    (value,) = rest
    if value is None or (operation == "number" and isinstance(value, bool)):
        return (operation, value)
    return (operation, float(value) if operation == "number" else str(value))
