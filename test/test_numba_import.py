"""A ROS 2 machine has an old `coverage` on the path, on which `import numba` fails."""

import os
import re
import subprocess
import sys

import pytest
from runs import ROOT


@pytest.mark.parametrize("before", ["", "import coverage"], ids=["unloaded", "loaded"])
def test_kernels_compile_beside_an_old_coverage(tmp_path, before):
    # Like the real 6.2, it has no `coverage.types`.
    (tmp_path / "coverage.py").write_text("__version__ = '6.2'")
    code = f"""if True:
        {before}
        from mvlivo.numba_import import numba
        assert numba.njit(lambda x: x + 1)(1) == 2
        import coverage
        assert coverage.__version__ == "6.2"
    """
    path = os.pathsep.join([str(tmp_path), str(ROOT)])
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": path}, check=True)


def test_no_other_module_imports_numba():
    importing = [
        path.name
        for path in (ROOT / "mvlivo").rglob("*.py")
        if re.search(r"^\s*(import|from) numba\b", path.read_text("utf-8"), re.MULTILINE)
    ]
    assert importing == ["numba_import.py"]
