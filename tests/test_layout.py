"""Imports point one way, and the tests and the manual follow the folders."""

import ast
import collections
import graphlib
import tomllib
from pathlib import Path

import dolfinx_tfpe

import pytest

from support import TESTS

PACKAGE = Path(dolfinx_tfpe.__file__).parent
# Each folder may import from those before it, and from the plain modules beside them.
ORDER = """files fractional expressions meshes model linear fem reduced laplace diagnostics stepping
    plots storage running adaptivity problem_file solving studies cli""".split()  # noqa: SIM905
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Those inside functions and those for type checkers count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from {within_package(name.name) for name in node.names} & MODULES.keys()
        elif isinstance(node, ast.ImportFrom):
            if node.level:
                base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            elif (base := within_package(node.module)) is None:
                continue
            yield from {base, *((*base, name.name) for name in node.names)} & MODULES.keys()


def within_package(name):
    package, *rest = name.split(".")
    return tuple(rest) if package == PACKAGE.name else None


def height(module):
    return ORDER.index(module[0]) if module[0] in ORDER else -1


@pytest.mark.slow
def test_imports_point_one_way():
    inner = [module for module in MODULES if not module[0].startswith("__")]
    assert len(inner) > 60
    assert not [(a, b) for a in inner for b in imports(a) if height(b) > height(a)]


@pytest.mark.slow
def test_no_imports_form_a_circle():
    graph = {module: list(imports(module)) for module in MODULES}
    assert ("model", "coefficients") in graph["model", "problem"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.slow
def test_no_name_serves_two_classes():
    names = collections.Counter(
        node.name.lstrip("_")
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert "Problem" in names
    assert not [name for name, count in names.items() if count > 1]


def test_time_knows_nothing_of_space():
    for module in MODULES:
        if module[0] == "fractional":
            assert {other[0] for other in imports(module)} <= {"fractional", "arrays", "errors"}


@pytest.mark.parametrize("folder", sorted({module[0] for module in MODULES if len(module) > 1}))
def test_each_folder_says_its_job_and_is_on_the_map(folder):
    assert folder in ORDER
    job = ast.get_docstring(ast.parse(MODULES[folder, "__init__"].read_text(encoding="utf-8")))
    assert len(job.splitlines()) == 1
    assert f"`{folder}/`" in (TESTS.parent / "docs/architecture.md").read_text(encoding="utf-8")


def test_the_tests_mirror_the_folders():
    assert {path.parent.name for path in TESTS.glob("*/test_*.py")} <= set(ORDER)


def test_a_wheel_gets_every_file():
    """The tests run on an editable install, where none is ever missing."""
    project = tomllib.loads((TESTS.parent / "pyproject.toml").read_text(encoding="utf-8"))
    patterns = project["tool"]["setuptools"]["package-data"]["dolfinx_tfpe"]
    listed = {path for pattern in patterns for path in PACKAGE.glob(pattern)}
    data = {path for path in PACKAGE.rglob("*.*") if path.suffix not in {".py", ".pyc"}}
    assert not data - listed
    assert all((path.parent / "__init__.py").exists() for path in MODULES.values())


def test_conda_installs_what_pip_would():
    project = tomllib.loads((TESTS.parent / "pyproject.toml").read_text(encoding="utf-8"))
    conda = (TESTS.parent / "environment.yml").read_text().replace("-base", "").split()
    left_to_pip = [need for need in project["project"]["dependencies"] if need.lower() not in conda]
    assert [need.partition(">")[0] for need in left_to_pip] == ["pymittagleffler"]
