"""Builds the message packages beside this file into the running Python's environment."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

HERE, PREFIX = Path(__file__).parent, Path(sys.prefix)


def repoint_includes():
    """The wheels' CMake files name include folders of the machine that built them."""
    for path in (PREFIX / "share").rglob("*.cmake"):
        before = path.read_text()
        text = re.sub(r'/opt/python/[^";]*/numpy/_?core/include', np.get_include(), before)
        text = re.sub(
            r'/opt/python/[^";]*/include/python3\.\d+', sysconfig.get_path("include"), text
        )
        if text != before:
            path.write_text(text)


def build(package, work):
    source, binary = work / "source", work / "build"
    shutil.copytree(HERE / package, source)
    shutil.copy(HERE / "CMakeLists.txt", source)
    (source / "package.xml").write_text(
        (HERE / "package.xml.in").read_text().replace("@PACKAGE@", package)
    )
    options = {
        "PACKAGE": package,
        "BUILD_TESTING": "OFF",
        "CMAKE_INSTALL_PREFIX": PREFIX,
        "CMAKE_PREFIX_PATH": PREFIX,
        "Python3_EXECUTABLE": sys.executable,
    }
    environment = os.environ | {
        "AMENT_PREFIX_PATH": str(PREFIX),
        "PATH": f"{PREFIX}/bin:{os.environ['PATH']}",
    }
    for arguments in (
        ["-S", source, "-B", binary, *(f"-D{key}={value}" for key, value in options.items())],
        ["--build", binary, "--parallel", "2", "--target", "install"],
    ):
        done = subprocess.run(
            ["cmake", *arguments], env=environment, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"Building {package} failed:\n{done.stdout}{done.stderr}")


if __name__ == "__main__":
    repoint_includes()
    for folder in sorted(HERE.glob("*/msg")):
        with tempfile.TemporaryDirectory() as work:
            build(folder.parent.name, Path(work))
