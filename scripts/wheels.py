"""Builds the source archive and a wheel for each platform into dist/, all on one Linux machine.

Zig's Clang compiles the routines in C against each platform's Python headers, which micromamba fetches from
conda-forge. The routines use Python's stable interface, so one wheel serves every Python from 3.11 on.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
DIST = ROOT / "dist"
# The dot keeps setuptools out: in its search for packages it would follow wine's link to the root of the disk.
BUILD = ROOT / ".platforms"
# As in setup.py.
FLAGS = ["-O3", "-g0", "-fno-trapping-math", "-fvisibility=hidden", "-DPy_LIMITED_API=0x030B0000"]


class Platform(NamedTuple):
    # Its name to Zig, and that of the conda-forge platform whose headers it takes.
    target: str
    conda: str


# By the wheel's tag. Windows has the same headers on both processors.
PLATFORMS = {
    "manylinux_2_17_x86_64": Platform("x86_64-linux-gnu.2.17", "linux-64"),
    "manylinux_2_17_aarch64": Platform("aarch64-linux-gnu.2.17", "linux-aarch64"),
    "macosx_11_0_x86_64": Platform("x86_64-macos.11.0", "osx-64"),
    "macosx_11_0_arm64": Platform("aarch64-macos.11.0", "osx-arm64"),
    "win_amd64": Platform("x86_64-windows-gnu", "win-64"),
    "win_arm64": Platform("aarch64-windows-gnu", "win-64"),
}


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def run_module(name, *arguments):
    run(sys.executable, "-m", name, *arguments)


def conda_environment(folder, platform, *packages):
    """Python 3.11 for any platform. It is fetched once."""
    if not (marker := folder / "fetched").exists():
        if not shutil.which("micromamba"):
            raise SystemExit("This needs micromamba, to fetch other platforms' Python. Install it and run again.")
        shutil.rmtree(folder, ignore_errors=True)
        channel = ["--override-channels", "--channel", "conda-forge"]
        run(
            "micromamba",
            "create",
            "-qy",
            "--prefix",
            folder,
            "--platform",
            platform,
            *channel,
            "python=3.11",
            *packages,
        )
        marker.touch()
    return folder


def import_library(python, target, folder):
    """What links a module to python3.dll. Python's own is for x86 alone, so one is made with the same names."""
    names = sorted(set(re.findall(r"__imp_(\w+)", (python / "libs/python3.lib").read_text("latin-1"))))
    (definition := folder / "python3.def").write_text("\n".join(["LIBRARY python3.dll", "EXPORTS", *names]))
    machine = "arm64" if target.startswith("aarch64") else "i386:x86-64"
    run_module("ziglang", "dlltool", "-m", machine, "-d", definition, "-l", library := folder / "python3.lib")
    return library


def compile_routines(source, platform, folder):
    """Returns the path of the module, in `folder`."""
    python = conda_environment(BUILD / "headers" / platform.conda, platform.conda, "--no-deps")
    if "windows" in platform.target:
        module = folder / "_routines.pyd"
        own = [f"-I{python}/include", import_library(python, platform.target, folder)]
    else:
        module = folder / "_routines.abi3.so"
        own = [f"-I{python}/include/python3.11", "-fPIC"]
        own += ["-undefined", "dynamic_lookup"] if "macos" in platform.target else []
    files = sorted(source.glob("srb_cli/compiled/*.c"))
    options = ["-target", platform.target, "-shared", "-s", *FLAGS]
    # The choice of AVX2 at run time is left out on macOS, where it cannot be tested.
    if platform.target.startswith("x86_64") and "macos" not in platform.target:
        options += ["-DSRB_CLONES", source / "scripts/cpu_features.c"]
    run_module("ziglang", "cc", *options, *files, *own, "-o", module)
    return module


def build_wheels(tags):
    """Returns their paths."""
    DIST.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        # The wheels are made from the source archive, which shows that it is whole and keeps stale files out.
        work = Path(name)
        run(sys.executable, "-m", "build", "--outdir", work, ROOT, stdout=subprocess.DEVNULL)
        (archive,), (native,) = work.glob("*.tar.gz"), work.glob("*.whl")
        shutil.copy(archive, DIST)
        with tarfile.open(archive) as files:
            files.extractall(work / "source")
        run_module("wheel", "unpack", "--dest", work / "wheel", native)
        (source,), (contents,) = work.glob("source/*"), work.glob("wheel/*")
        (metadata,) = contents.glob("*.dist-info/WHEEL")
        for tag in tags:
            for earlier in [*contents.rglob("*.so"), *contents.rglob("*.pyd")]:
                earlier.unlink()
            shutil.copy(compile_routines(source, PLATFORMS[tag], work), contents / "srb_cli/compiled")
            metadata.write_text(re.sub("(?m)^Tag: .*", f"Tag: cp311-abi3-{tag}", metadata.read_text()))
            run_module("wheel", "pack", "--dest-dir", DIST, contents)
        return [DIST / f"{contents.name}-cp311-abi3-{tag}.whl" for tag in tags]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PLATFORMS, action="append", help="one platform; can be repeated")
    build_wheels(parser.parse_args().only or list(PLATFORMS))
