"""The package's shape: which part may import which, and what a start loads."""

import ast
import sys

from runs import ROOT, succeed

PACKAGE = ROOT / "mvlivo"
# A part may import those on earlier lines. The package's other files come before them all.
LAYERS = [
    ["geometry"],
    ["measurements"],
    ["config", "sim"],
    ["inputs", "odometry"],
    ["diagnosis", "painting", "slam"],
    ["results"],
    ["maps"],
    ["runtime", "tools"],
    ["api", "batch"],
    ["cli", "evalio", "ros"],
]
RANKS = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
ESTIMATOR = {"diagnosis", "geometry", "odometry", "painting", "slam"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def imports_by_part():
    """Each import of the package, with the file and the folder that it stands in."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not part.startswith("__"):
            yield from ((path, part, names) for names in imports(path))


def test_every_folder_has_its_layer():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == RANKS.keys() - {"measurements", "evalio"}


def test_imports_point_one_way():
    for path, part, (top, *rest) in imports_by_part():
        if top == "mvlivo" and rest[0] != part:
            assert rest[0] not in RANKS or RANKS[rest[0]] < RANKS.get(part, 0), (path, rest)
            assert (PACKAGE / rest[0]).is_dir() or (PACKAGE / f"{rest[0]}.py").is_file(), path


def test_only_the_node_knows_ros():
    for path, part, (top, *_) in imports_by_part():
        assert part == "ros" or not (top == "rclpy" or top.endswith(("_msgs", "_interfaces"))), path


def test_the_estimator_knows_no_files_threads_or_simulator():
    for path, part, (top, *rest) in imports_by_part():
        if part in ESTIMATOR:
            assert top not in ("os", "pathlib", "threading", "concurrent"), path
            assert top != "mvlivo" or rest[0] not in ("inputs", "sim"), path


def test_no_test_module_imports_another():
    for path in (ROOT / "test").rglob("*.py"):
        assert not [top for top, *_ in imports(path) if top.startswith("test_")], path


def test_help_needs_no_numba():
    code = "import sys, mvlivo.cli.main; assert not {'numba', 'numpy', 'rclpy'} & set(sys.modules)"
    succeed(sys.executable, "-c", code)


def test_odometry_alone_loads_neither_the_back_end_nor_matplotlib(short_bag, tmp_path):
    code = """if True:
        import sys
        from mvlivo.cli.main import app

        app(["run", sys.argv[1], "--duration", "2"], standalone_mode=False)
        assert not {"gtsam", "small_gicp", "mvlivo.slam", "matplotlib"} & set(sys.modules)
    """
    assert "The results are in" in succeed(sys.executable, "-c", code, short_bag, cwd=tmp_path)
