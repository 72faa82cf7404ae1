"""Runs the commands of a page of the manual, and compares what they print with what the page shows.

A page has blocks of two kinds. In a `console` block, a line that starts with "$ srb" is run, and the lines under it are
its standard output followed by its standard error. "..." stands for any lines, and a command with nothing under it
must print nothing. A `python` block of such a page is run as it stands.

To put today's output and pictures into pages: python -m tests.manual.transcripts docs/tutorial.md
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from srb_cli.cli.main import run
from tests.support import ROOT, SAMPLES

BLOCK = re.compile(r"^```(console|python)\n(.*?)^```$", re.M | re.S)
STEP = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
SECONDS = re.compile(r"\d+\.\d\d(?= s\b)")
NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)")
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```console" in page.read_text("utf-8")
]


def same_line(shown, printed):
    """Times vary, and another processor may change a figure's last digit, or those past the sixth."""
    shown, printed = (NUMBER.split(" ".join(SECONDS.sub("0", line).split())) for line in (shown, printed))
    return shown[::2] == printed[::2] and all(map(same_figure, shown[1::2], printed[1::2]))


def same_figure(shown, printed):
    digits, _, exponent = shown.partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0
    return abs(float(shown) - float(printed)) <= max(1.01 * unit, 1e-6 * float(shown))


def aligned(shown, printed, same):
    """The printed lines that the shown ones stand for, with "..." left in place. None if they do not match."""
    if not shown:
        return None if printed else []
    if shown[0] == "...":
        tails = (aligned(shown[1:], printed[start:], same) for start in range(len(printed) + 1))
        return next((["...", *tail] for tail in tails if tail is not None), None)
    if printed and same(shown[0], printed[0]) and (tail := aligned(shown[1:], printed[1:], same)) is not None:
        return [printed[0], *tail]
    return None


def same_start(shown, printed):
    return shown.split()[:1] == printed.split()[:1]


def execute(command):
    """The lines that a command prints. One that is meant to fail says so, as in `srb ...; echo $?`."""
    command, echo, _ = command.replace("\\\n", " ").partition("; echo $?")
    program, *arguments = shlex.split(command, comments=True)
    if program == "head":
        return Path(arguments[1]).read_text("utf-8").splitlines()[: -int(arguments[0])]
    assert program == "srb", f"Only srb and head can be run, not {program}."
    output, errors = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        code = run(arguments)
    lines = (output.buffer.getvalue() + errors.buffer.getvalue()).decode().splitlines()
    assert echo or code == 0, f"{command} ended with {code}: {lines}"
    return lines + [str(code)] * bool(echo)


def follow(page):
    """Runs a page in the current folder. Gives its text with today's output, and the commands whose output differs."""
    shutil.copytree(SAMPLES, "sample_data")
    differing, namespace = [], {}

    def step(match):
        shown, printed = match[2].splitlines(), execute(match[1])
        if aligned(shown, printed, same_line) is not None:
            return match[0]
        differing.append(match[1])
        return "\n".join([f"$ {match[1]}", *(aligned(shown, printed, same_start) or printed)]) + "\n"

    def block(match):
        if match[1] == "python":
            exec(match[2], namespace)
            return match[0]
        return f"```console\n{STEP.sub(step, match[2])}```"

    return BLOCK.sub(block, page.read_text("utf-8")), differing


def pictures(page):
    """For each picture that the page shows and its commands draw, the name that they give it and its place in docs."""
    shown = re.findall(rf"\]\(((?:docs/)?images/{page.stem.lower()}-([\w-]+\.png))\)", page.read_text("utf-8"))
    return {name: page.parent / path for path, name in shown}


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text, differing = follow(page)
        for name, path in pictures(page).items():
            shutil.copyfile(name, path)
    page.write_text(text, encoding="utf-8", newline="\n")
    print(f"{os.path.relpath(page)}: {len(differing)} outputs changed. Check the figures that its sentences quote.")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
