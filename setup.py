"""Builds the routines in C. Where that fails, as without a compiler, the package is installed without them."""

from glob import glob

from setuptools import Extension, setup

routines = Extension(
    "srb_cli.compiled._routines",
    sorted(glob("srb_cli/compiled/*.c")),
    depends=glob("srb_cli/compiled/*.h"),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=["-O3", "-g0", "-fno-trapping-math", "-fvisibility=hidden"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[routines], options={"bdist_wheel": {"py_limited_api": "cp311"}})
