"""For .ci/windows: run setup.py on Linux as it runs on Windows, with setuptools' own driver of MSVC.

    python .ci/cross_build.py WINDOWS_PYTHON

setup.py chooses clang-cl and its flags. Microsoft's headers, import libraries and linker are not free to
install, so Wine's and LLVM's stand in for them. At run time the C library is Microsoft's.
"""

import os
import runpy
import sys
from pathlib import Path

import setuptools  # noqa: F401 (it supplies distutils)

# isort: split
from distutils.compilers.C import msvc

PYTHON = Path(sys.argv[1]).resolve()
LLVM = "/usr/lib/llvm-19/bin"
HEADERS = ["/usr/include/wine/wine/msvcrt", "/usr/include/wine/wine/windows"]
LIBRARIES = Path("/usr/lib/x86_64-linux-gnu/wine/x86_64-windows")
initialize = msvc.Compiler.initialize


def initialize_for_wine(compiler: msvc.Compiler) -> None:
    initialize(compiler, "win-amd64")
    compiler.linker = f"{LLVM}/lld-link"
    compiler.set_include_dirs([str(PYTHON / "include")])
    compiler.set_library_dirs([str(PYTHON / "libs")])
    compiler.set_libraries(["python3"])
    # Microsoft's start-up code is missing, and with it the entry point, the stack's cookie,
    # and _fltused, a marker that nothing reads.
    compiler.compile_options += ["/GS-", "-D_UCRT", *(f"/imsvc{folder}" for folder in HEADERS)]
    compiler.ldflags_shared += [
        "/NOENTRY",
        "/NODEFAULTLIB",
        "/MANIFEST:NO",
        "/ALTERNATENAME:_fltused=__ImageBase",
    ]
    compiler.ldflags_shared += [str(LIBRARIES / f"lib{name}.a") for name in ("ucrtbase", "kernel32", "ntdll")]


msvc.Compiler.initialize = initialize_for_wine
os.environ |= {"DISTUTILS_USE_SDK": "1", "OPRISK_VECTORS": "1", "PATH": f"{LLVM}:{os.environ['PATH']}"}
sys.argv = ["setup.py", "build_ext", "--inplace", "--compiler=msvc"]
runpy.run_path("setup.py")
for built in Path("oprisk").glob("*.abi3.so"):
    built.rename(built.with_name(built.name.replace(".abi3.so", ".pyd")))
