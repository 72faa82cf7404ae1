"""Runs the tests on the wheel for Windows, under wine, or on that for ARM Linux, under qemu. Run it on x86 Linux.

It needs micromamba, and Debian's packages wine and wine64, or qemu-user. Other arguments go to pytest.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from contextlib import contextmanager

from wheels import BUILD, ROOT, build_wheels, conda_environment, run, run_module

# Polars needs this function, and wine 8 lacks it.
PROCESS_PRNG = """
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) { return SystemFunction036(data, size); }
"""
EXTRAS = ("plot", "excel", "stats", "delta", "dask", "test", "test-formats")
LINTERS = ("import-linter", "mypy", "ruff")


def install_libraries(site, platforms, extras, *others):
    """Pip judges markers by this machine, so `others` must name what only the other platform needs."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional = [each for extra in extras for each in project["optional-dependencies"][extra]]
    wanted = [*project["dependencies"], *(each for each in optional if not each.startswith(LINTERS)), *others]
    if not (marker := site / "srb-requirements").exists() or marker.read_text() != str(wanted):
        target = ["--target", site, "--python-version", "3.11", *(f"--platform={each}" for each in platforms)]
        run_module("pip", "install", "--quiet", "--upgrade", "--no-compile", "--only-binary=:all:", *target, *wanted)
        marker.write_text(str(wanted))


@contextmanager
def windows(folder):
    """Yields the command that starts Python. It is 3.11, since 3.12's `platform` module crashes wine 8."""
    python = conda_environment(folder / "python", "win-64")
    install_libraries(python / "Lib/site-packages", ["win_amd64"], EXTRAS, "colorama", "tzdata", "pip", "setuptools")
    os.environ.update(
        WINEPREFIX=str(folder / "prefix"),
        WINEDEBUG="-all",
        WINEDLLOVERRIDES="mscoree=;mshtml=;ucrtbase=n,b;winedbg.exe=d",
        # Wine takes the encoding of file names from the locale.
        LC_ALL="C.UTF-8",
    )
    # Wine's services would hold on to the streams of the command that starts them.
    silent = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    if not (library := python / "bcryptprimitives.dll").exists():
        run("wineboot", "-i", **silent)
        run("wine", "winecfg", "-v", "win10", **silent)
        run("wineserver", "--wait")
        (source := folder / "prng.c").write_text(PROCESS_PRNG)
        run_module("ziglang", "cc", "-target", "x86_64-windows-gnu", "-shared", source, "-ladvapi32", "-o", library)
    run("wineserver", "--persistent", **silent)
    try:
        run("wine", "cmd", "/c", "exit", **silent)
        yield ["wine", python / "python.exe"]
    finally:
        run("wineserver", "--kill")
        run("wineserver", "--wait")


@contextmanager
def arm(folder):
    """Yields the command that starts Python."""
    python = conda_environment(folder / "python", "linux-aarch64", "sysroot_linux-aarch64>=2.28", "libstdcxx")
    tags = ["manylinux2014_aarch64", *(f"manylinux_2_{glibc}_aarch64" for glibc in range(17, 29))]
    install_libraries(python / "lib/python3.11/site-packages", tags, ["test"])
    yield ["qemu-aarch64", "-L", python / "aarch64-conda-linux-gnu/sysroot", python / "bin/python3.11"]


def through_pipes(command, folder):
    """Returns the exit code. Under wine, Python cannot use a file of Linux's as a standard stream."""
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=folder, **streams) as process:
        process.stdin.close()
        while output := process.stdout.read1():
            sys.stdout.buffer.write(output)
            sys.stdout.flush()
    return process.returncode


def main():
    systems = {"windows": (windows, "wine", "win_amd64"), "arm": (arm, "qemu-aarch64", "manylinux_2_17_aarch64")}
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("system", choices=systems)
    parser.add_argument("--installed", action="store_true", help="keep the wheel of the last run")
    arguments, for_pytest = parser.parse_known_args()
    start, emulator, tag = systems[arguments.system]
    if not shutil.which(emulator):
        raise SystemExit(f"This needs {emulator}. Install it and run again.")
    # The copy has no srb_cli/, so the tests can import only the wheel's.
    copy = BUILD / arguments.system / "copy"
    shutil.rmtree(copy, ignore_errors=True)
    for name in ("tests", "docs", "sample_data"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    os.environ["SRB_REQUIRE_COMPILED"] = "1"
    # Compiling the libraries anew in each process would take most of the time.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    wheel = None if arguments.installed else os.path.relpath(*build_wheels([tag]), copy)
    with start(copy.parent) as python:
        if wheel:
            install = ["install", "-q", "--no-index", "--no-deps", "--force-reinstall", "--no-warn-script-location"]
            if through_pipes([*python, "-m", "pip", *install, wheel], copy):
                raise SystemExit("The wheel could not be installed.")
        return through_pipes([*python, "-m", "pytest", "-q", *for_pytest], copy)


if __name__ == "__main__":
    sys.exit(main())
