"""Build the two extensions. Everything declarative is in pyproject.toml.

OPRISK_BOUNDSCHECK=1 turns on Cython's bounds checks and the kernel's assertions.
"""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("OPRISK_BOUNDSCHECK") == "1"
# Buffers joined the stable ABI in 3.11. Free-threaded Python has no stable ABI yet.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
KERNEL = Path("oprisk/kernel")

# A fused multiply-add rounds once where the other paths round twice, so it would change the bits.
# Python's own -fwrapv costs the kernel's loops a few percent.
STRICT_GCC = ["-O3", "-g0", "-ffp-contract=off", "-fno-fast-math", "-fno-wrapv", "-fno-math-errno"]
STRICT_MSVC = ["/O2", "/fp:strict", "/std:c11"]


class Build(build_ext):
    """Adds the compiler's flags, and compiles on every core."""

    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        for extension in self.extensions:
            extension.extra_compile_args += STRICT_MSVC if msvc else [*STRICT_GCC, "-pthread"]
            extension.extra_link_args += [] if msvc else ["-pthread"]
        if msvc and not self.compiler.initialized:
            self.compiler.initialize()  # or each thread would do so, while another compiles
        self.parallel = self.parallel or os.cpu_count() or 1
        with ThreadPoolExecutor(self.parallel) as pool:
            self.compile_files_in(pool)
            super().build_extensions()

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
        + [("OPRISK_CHECKED", str(int(CHECKED)))],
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
