"""Build the two extensions. Everything declarative is in pyproject.toml.

OPRISK_VECTORS=1 fails unless the vector paths are built. On Windows it compiles with clang-cl, which they need.
OPRISK_BOUNDSCHECK=1 turns on Cython's bounds checks and the kernel's assertions.
"""

import os
import shutil
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import PlatformError

CHECKED = os.environ.get("OPRISK_BOUNDSCHECK") == "1"
VECTORS = os.environ.get("OPRISK_VECTORS") == "1"
# Buffers joined the stable ABI in 3.11. Free-threaded Python has no stable ABI yet.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
KERNEL = Path("oprisk/kernel")

# A fused multiply-add rounds once where the other paths round twice, so it would change the bits.
# Python's own -fwrapv costs the kernel's loops a few percent.
STRICT_GCC = ["-O3", "-g0", "-ffp-contract=off", "-fno-fast-math", "-fno-wrapv", "-fno-math-errno"]
STRICT_MSVC = ["/O2", "/fp:strict", "/std:c11"]
# clang-cl's /fp:strict also keeps floating-point exceptions in order, which no result needs.
STRICT_CLANG_CL = ["/std:c11", *(f"/clang:{flag}" for flag in STRICT_GCC)]


def find_clang_cl() -> str:
    """Return the clang-cl on the PATH, or else the one where LLVM's installer puts it."""
    installed = Path(os.environ.get("PROGRAMFILES", "C:/Program Files"), "LLVM", "bin")
    if found := shutil.which("clang-cl") or shutil.which("clang-cl", path=installed):
        return found
    raise PlatformError(
        f"OPRISK_VECTORS=1 needs clang-cl, which is neither on the PATH nor in {installed}. "
        "Install LLVM 19 or later, or unset the variable to build only the portable kernel."
    )


class Build(build_ext):
    """Adds the compiler's flags, and compiles on every core."""

    def build_extensions(self) -> None:
        if self.compiler.compiler_type == "msvc":
            compile_flags, link_flags = self.prepare_msvc(), []
        else:
            compile_flags, link_flags = [*STRICT_GCC, "-pthread"], ["-pthread"]
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        self.parallel = self.parallel or os.cpu_count() or 1
        with ThreadPoolExecutor(self.parallel) as pool:
            self.compile_files_in(pool)
            super().build_extensions()

    def prepare_msvc(self) -> list[str]:
        """Choose cl or clang-cl, and return its flags. Both use Microsoft's headers, libraries and linker."""
        if not self.compiler.initialized:
            self.compiler.initialize()  # or each thread would do so, while another compiles
        if not VECTORS:
            return STRICT_MSVC
        self.compiler.cc = find_clang_cl()
        # clang-cl warns that it ignores /GL, which asks for MSVC's link-time code generation.
        self.compiler.compile_options = [flag for flag in self.compiler.compile_options if flag != "/GL"]
        return STRICT_CLANG_CL

    def compile_files_in(self, pool: ThreadPoolExecutor) -> None:
        """Make each C file a task of the pool. setuptools overlaps only whole extensions."""
        compile_in_turn = self.compiler.compile

        def compile_together(sources: list[str], output_dir: str, **options: Any) -> list[str]:
            # distutils' own way of making folders is not safe between threads.
            for target in self.compiler.object_filenames(sources, output_dir=output_dir):
                Path(target).parent.mkdir(parents=True, exist_ok=True)
            # `map` keeps the order for the linker, and raises a file's CompileError here.
            objects = pool.map(lambda source: compile_in_turn([source], output_dir, **options), sources)
            return [target for (target,) in objects]

        self.compiler.compile = compile_together


def extension(name: str, *c_files: str) -> Extension:
    return Extension(
        f"oprisk.{name}",
        [f"oprisk/{name}.pyx", *((KERNEL / file).as_posix() for file in c_files)],
        depends=sorted(header.as_posix() for header in KERNEL.glob("*.h")),
        include_dirs=[KERNEL.as_posix()],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] * STABLE_ABI
        + [("OPRISK_CHECKED", str(int(CHECKED))), ("OPRISK_VECTORS", str(int(VECTORS)))],
        py_limited_api=STABLE_ABI,
    )


setup(
    ext_modules=cythonize(
        [extension("_core", "team.c", "portable.c", "neon.c", "avx2.c", "avx512.c"), extension("_special")],
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            # Nothing inspects the extensions' functions or pickles their classes, and both add C to compile.
            "binding": False,
            "auto_pickle": False,
        },
    ),
    cmdclass={"build_ext": Build},
    # Cython's own test of what is stale does not see the switches above.
    options={"build_ext": {"force": True}, "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {}},
)
