"""Finds the code of every note and warning by reading the source."""

import ast
from pathlib import Path

import srb_cli

ROOT = Path(srb_cli.__file__).parents[1]
KINDS = {"warn": "warning", "note": "note"}


def _kinds(node, aliases):
    """Of `notices.warn`, of `notices.warn if ... else notices.note`, or of a name that was given one of these."""
    if isinstance(node, ast.IfExp):
        return _kinds(node.body, aliases) | _kinds(node.orelse, aliases)
    if isinstance(node, ast.Attribute) and node.attr in KINDS and ast.unparse(node.value) != "warnings":
        return {KINDS[node.attr]}
    return aliases.get(node.id, set()) if isinstance(node, ast.Name) else set()


def _codes(node, function, module, where):
    if isinstance(node, ast.Constant):
        return [node.value]
    if isinstance(node, ast.IfExp):
        return _codes(node.body, function, module, where) + _codes(node.orelse, function, module, where)
    # As in f"predict_{reason}", where the reasons are the keys of a dictionary of messages.
    named = {each.id for each in ast.walk(function) if isinstance(each, ast.Name)}
    constants = [each for each in module.body if isinstance(each, ast.Assign) and ast.unparse(each.targets[0]) in named]
    tables = [each for scope in (function, *constants) for each in ast.walk(scope) if isinstance(each, ast.Dict)]
    assert isinstance(node, ast.JoinedStr) and tables, f"Write the code at {where} as a plain string."
    return [node.values[0].value + key.value for key in tables[0].keys]


def codes_in_source():
    """{(code, kind): where it is given}."""
    found = {}
    for path in sorted((ROOT / "srb_cli").rglob("*.py")):
        text = path.read_text("utf-8")
        if path.name == "notices.py" or not (".warn" in text or ".note" in text):
            continue
        module = ast.parse(text)
        for function in (each for each in ast.walk(module) if isinstance(each, ast.FunctionDef)):
            assignments = [each for each in ast.walk(function) if isinstance(each, ast.Assign)]
            aliases = {ast.unparse(each.targets[0]): _kinds(each.value, {}) for each in assignments}
            for call in (each for each in ast.walk(function) if isinstance(each, ast.Call)):
                where = f"{path.relative_to(ROOT)}:{call.lineno}"
                kinds = _kinds(call.func, aliases)
                # Which of its several codes such a call gives as notes, only running it would tell.
                for kind in {"unknown"} if len(kinds) > 1 and isinstance(call.args[0], ast.JoinedStr) else kinds:
                    found |= {(code, kind): where for code in _codes(call.args[0], function, module, where)}
    return found
