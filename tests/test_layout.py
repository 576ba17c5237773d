"""Imports point one way, and importing the library costs and changes nothing."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxuise as ju

PACKAGE = Path(ju.__file__).parent
STAGES = (
    "errors core engine model plot estimators nonlinear switched "
    "analysis montecarlo fitting examples io cli __main__"
)


def imports():
    """The modules that each one imports, inside functions and under TYPE_CHECKING too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {one if one in paths else node.module for one in members}
    return {name: imported & paths.keys() for name, imported in found.items()}


def test_a_module_imports_only_from_its_own_stage_and_earlier_ones():
    def stage(name):
        return STAGES.split().index(name.split(".")[1])

    pairs = [(name, other) for name, imported in imports().items() for other in imported]
    assert [(a, b) for a, b in pairs if "jaxuise" not in (a, b) and stage(b) > stage(a)] == []


def test_no_modules_import_each_other_by_any_detour():
    graph = imports()
    assert "jaxuise.plot.canvas" in graph["jaxuise.cli.files"]
    graphlib.TopologicalSorter(graph).prepare()  # raises, with the circle


def test_importing_changes_no_setting_and_loads_no_optional_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxuise as ju
ju.ulise, ju.fit, ju.monte_carlo, ju.analyze
assert before.items() <= jax.config.values.items()
assert not {"pandas", "polars", "xarray", "matplotlib", "tqdm"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
