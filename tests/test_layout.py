"""Imports point down the layers, and the public surface is what `__all__` says."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import pypsa_gas
from pypsa_gas.features import FOLDERS

LAYERS = [
    {"errors", "patches"},
    {"physics", "files"},
    {"components"},
    {"solvers"},
    {"model"},
    {"result"},
    {"solved_start"},
    {"integrate"},
    {"simulation"},
    {"optimization"},
    {"io", "analysis", "plot", "workflows"},
    {"accessor", "cli", "__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(pypsa_gas.__file__).parent


def imports(file, of_types=False):
    """What a file imports when it runs, or also for its annotations."""
    tree = ast.parse(file.read_text(encoding="utf-8"))
    is_typing = (ast.unparse(getattr(node, "test", node)) == "TYPE_CHECKING" for node in tree.body)
    tree.body = [
        node for node, typing in zip(tree.body, is_typing, strict=True) if of_types or not typing
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_of_the_shared_folders_point_down():
    for file in {*PACKAGE.rglob("*.py")} - {*PACKAGE.glob("features/**/*.py")}:
        own = LEVEL[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for name in imports(file):
            top, layer, *_ = f"{name}.__init__".split(".")
            if top == "pypsa_gas" and layer != "features":
                assert LEVEL.get(layer, len(LAYERS) - 1) <= own, f"{file} imports {name}"


def test_the_solve_and_its_methods_import_no_feature():
    def of_features(file, of_types):
        names = (name.split(".") for name in imports(file, of_types))
        return {name[2] for name in names if name[:2] == ["pypsa_gas", "features"]} & {*FOLDERS}

    for folder in ("optimization", "solvers", "physics"):
        for file in (PACKAGE / folder).rglob("*.py"):
            # The paper's methods are ways to solve for friction, and so know the type of its law.
            known = {"pipes"} if file.name == "scaled_problem.py" else set()
            assert not of_features(file, False) and of_features(file, True) == known, file


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in PACKAGE.rglob("*.py")
    }
    modules = nx.DiGraph(
        (module, name if name in files else name.rpartition(".")[0])
        for module, file in files.items()
        for name in imports(file)
        if name.startswith("pypsa_gas.")
    )
    assert not list(nx.simple_cycles(modules))


def test_solvers_know_nothing_of_gas():
    used = {name for file in (PACKAGE / "solvers").rglob("*.py") for name in imports(file)}
    ours = {name.split(".")[1] for name in used if name.startswith("pypsa_gas.")}
    assert ours == {"solvers", "errors", "patches"}


@pytest.mark.parametrize(
    ("name", "method"), inspect.getmembers(pypsa_gas.GasAccessor, inspect.isfunction)
)
def test_a_method_has_the_signature_of_the_function_behind_it(name, method):
    signature = inspect.signature(method)
    assert signature.return_annotation is not inspect.Signature.empty
    for module in re.findall(rf"from (\S+) import {name}\n", inspect.getsource(method)):
        behind = inspect.signature(getattr(importlib.import_module(module), name))
        assert list(signature.parameters.values())[1:] == list(behind.parameters.values())[1:]


def test_only_one_file_converts_between_mass_and_energy():
    """The readers are apart: they convert the units of the heating value itself."""
    for file in {*PACKAGE.rglob("*.py")} - {
        *PACKAGE.glob("io/*/*.py"),
        *PACKAGE.glob("physics/*"),
        PACKAGE / "features/blends/gases.py",
    }:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
                assert "heating_value" not in re.sub(r"Energy\(.*\)", "", ast.unparse(node)), file


def test_physics_needs_only_numpy():
    used = {
        name.split(".")[0] for file in (PACKAGE / "physics").glob("*.py") for name in imports(file)
    }
    assert used - sys.stdlib_module_names == {"numpy", "pypsa_gas"}


def test_every_public_name_exists_and_is_documented():
    accessor = pypsa_gas.GasAccessor
    public = [getattr(pypsa_gas, name) for name in pypsa_gas.__all__]
    public += [getattr(accessor, name) for name in vars(accessor) if not name.startswith("_")]
    assert all(item.__doc__ for item in public)


def test_importing_loads_no_solver():
    code = "import pypsa, sys; a = set(sys.modules); import pypsa_gas; print(*set(sys.modules) - a)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert {name.split(".")[0] for name in loaded.stdout.split()} - sys.stdlib_module_names == {
        "pypsa_gas"
    }
