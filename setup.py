"""Builds the extension by driving CMakeLists.txt. All metadata is in pyproject.toml."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class CMakeBuild(build_ext):  # type: ignore[misc,unused-ignore]
    """CMAKE_ARGS adds arguments. KALDIEXT_BUILD_DIR keeps the objects, for quick rebuilds."""

    def build_extension(self, ext: Extension) -> None:
        folder = Path(os.environ.get("KALDIEXT_BUILD_DIR") or self.build_temp).resolve()
        target = Path(self.get_ext_fullpath(ext.name)).resolve()
        # The cache names the tools of an earlier, isolated build, which are gone by now.
        (folder / "CMakeCache.txt").unlink(missing_ok=True)
        configure = [
            *(["-GNinja"] if shutil.which("ninja") and "CMAKE_GENERATOR" not in os.environ else []),
            "-DCMAKE_BUILD_TYPE=Release",
            "-DKALDIEXT_PYTHON=ON",
            "-DKALDIEXT_TESTS=OFF",
            f"-DPython_EXECUTABLE={sys.executable}",
            f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
            *shlex.split(os.environ.get("CMAKE_ARGS", "")),
        ]
        jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or str(min(os.cpu_count() or 1, 8))
        subprocess.run(["cmake", "-S", Path(__file__).parent, "-B", folder, *configure], check=True)
        subprocess.run(["cmake", "--build", folder, "--parallel", jobs], check=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        shutil.copy(folder / target.name, target)


setup(ext_modules=[Extension("kaldiext._core", [])], cmdclass={"build_ext": CMakeBuild})
