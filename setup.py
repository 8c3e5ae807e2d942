"""Builds the kernels for any processor, and on x86-64 the busiest once more with AVX2 and FMA."""

import os
import platform
import sys
import sysconfig
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).parent / "tools"))
from backend import has_compiler

KERNELS = Path("sk_rminar", "_kernels")
# AVX2 makes these 1.3 to 1.7 times as fast, from frame to frame, and the others under 1.2 times.
TWINNED = ("fitting", "forecasting", "direct", "scans")
PORTABLE = ("probabilities", "processes", "processor")
# Sums in these may be reordered, which lets them use vector registers. Never -ffast-math: NaN marks gaps.
REORDERED = ("direct", "fitting", "forecasting", "scans")
SAMPLING = ("forecasting", "processes")
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "infer_types": True,
    "auto_pickle": False,
}


def targets_x86_64() -> bool:
    cross = os.environ.get("ARCHFLAGS", "") + sysconfig.get_platform()
    one_target = "arm64" not in cross and "universal" not in cross
    return one_target and platform.machine().lower() in ("x86_64", "amd64") and sys.maxsize > 2**32


def kernel(name: str, *build: str) -> Extension:
    numpy = Path(np.get_include()).parents[1]
    return Extension(
        ".".join(["sk_rminar._kernels", *build, name]),
        [str(next(KERNELS.rglob(f"{name}.pyx")))],
        include_dirs=[np.get_include()],
        library_dirs=[str(numpy / "random" / "lib"), str(numpy / "_core" / "lib")],
        libraries=["npyrandom", "npymath"] if name in SAMPLING else [],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
    )


class BuildKernels(build_ext):
    """Translates the Cython, and gives each compiler its own flags."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        if not has_compiler():
            self.use_zig()
        for extension in self.extensions:
            *_, build, name = extension.name.split(".")
            # Twins share one translation: the C names only the last part of a module's name.
            translated = cythonize(
                Extension(f"sk_rminar._kernels.{name}", extension.sources),
                build_dir="build/cython",
                compiler_directives=DIRECTIVES,
            )
            source = Path("build", "cython", build, f"{name}.c")  # and so an object file of its own
            self.mkpath(str(source.parent))
            self.copy_file(translated[0].sources[0], str(source))
            extension.sources = [str(source)]
            extension.extra_compile_args = self.flags(build == "avx2", name in REORDERED)
            extension.libraries += [] if self.compiler.compiler_type == "msvc" else ["m"]
        super().build_extensions()

    def flags(self, avx2: bool, reordered: bool) -> list[str]:
        if self.compiler.compiler_type == "msvc":
            return ["/O2", *["/arch:AVX2"] * avx2]
        flags = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-Wno-unused-function"]
        flags += ["-Wno-uninitialized"]  # Cython returns an empty struct beside an exception
        flags += ["-mavx2", "-mfma"] * avx2
        return flags + ["-fassociative-math", "-fno-signed-zeros"] * reordered

    def use_zig(self) -> None:
        """Zig compiles for this very processor unless it is told otherwise."""
        zig = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
        shared = ["-shared", *["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")]
        self.compiler.set_executables(
            compiler=zig, compiler_so=[*zig, "-fPIC", "-DNDEBUG"], linker_so=[*zig, *shared]
        )


builds = ["baseline", "avx2"] if targets_x86_64() else ["baseline"]
setup(
    ext_modules=[
        *(kernel(name, build) for name in TWINNED for build in builds),
        *map(kernel, PORTABLE),
    ],
    cmdclass={"build_ext": BuildKernels},
)
