import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import srb_cli
from tests.support import mixed_table

# What is typed, and all that the shell should offer.
CASES = {
    "srb fi": ["fit"],
    "srb fit --fam": ["--family"],
    "srb fit x --family quasi": ["quasibinomial", "quasipoisson"],
    "srb fit x --allow unequal": ["unequal_variances"],
    "srb predict --format p": ["parquet"],
    "srb fit --format p": [],
    "srb simulate --formu": [],
}


def test_a_mistyped_code_is_refused_before_the_work(srb):
    outcome = srb("fit", "absent.csv", "--allow", "separated,alaised")
    assert outcome.code == 2 and "'alaised'" in outcome.errors and "Did you mean 'aliased'?" in outcome.errors
    with pytest.raises(srb_cli.InputError, match="Did you mean 'aliased'"):
        srb_cli.fit("absent.csv", allow="alaised")


def test_strict_passes_only_what_is_allowed(srb):
    mixed_table().select("a", copy="a", y="real").write_csv("table.csv")
    codes = [srb("fit", "table.csv", "--strict", "--allow", code).code for code in ("aliased", "separated", "missing")]
    assert codes == [0, 4, 4]


def in_shell(srb, shell, script):
    if not shutil.which(shell):
        pytest.skip(f"needs {shell}")
    Path("completion").write_text(srb("--completion", shell).output)
    options = {"bash": "--norc", "zsh": "-f", "fish": "--no-config"}[shell]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([shell, options, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert not done.stderr
    return [sorted(line.split()) for line in done.stdout.splitlines()]


def test_completion_in_bash(srb):
    ask = "COMP_WORDS=({}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); _srb_completion srb"
    lines = [f'{ask.format(case)}; echo "${{COMPREPLY[*]}}"' for case in CASES]
    assert in_shell(srb, "bash", "\n".join(["source ./completion", *lines])) == list(CASES.values())


def test_completion_in_fish(srb):
    lines = [f"echo (complete -C '{case}' | cut -f1)" for case in list(CASES)[:3]]
    found = in_shell(srb, "fish", "\n".join(["source ./completion", *lines]))
    # Fish adds looser matches of its own.
    assert all(set(wanted) <= set(words) for words, wanted in zip(found, list(CASES.values())[:3], strict=True))


def test_completion_in_zsh(srb):
    """Zsh completes on a terminal only, so this looks at what its completer is told."""
    script = "compdef() :; _arguments() print -r -- $@; source ./completion; words=(srb predict --ke); CURRENT=3"
    (found,) = in_shell(srb, "zsh", f"{script}; _srb_completion")
    assert any('"--keep"' in word for word in found)


def test_an_unknown_shell(srb):
    outcome = srb("--completion", "zhs")
    assert outcome.code == 2 and "Did you mean 'zsh'?" in outcome.errors
