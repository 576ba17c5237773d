"""Imports point one way, and importing the library costs and changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxuise as ju

PACKAGE = Path(ju.__file__).parent
STAGES = (
    "errors core engine model plot estimators analysis montecarlo fitting examples io cli __main__"
)


def test_a_module_imports_only_from_its_own_stage_and_earlier_ones():
    """Imports inside a function, as in the `plot` methods, wait until they are needed."""
    stages, upward = STAGES.split(), []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = stages.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxuise."):
                upward += [(path, node.module)] * (stages.index(node.module.split(".")[1]) > own)
    assert upward == []


def test_importing_changes_no_setting_and_loads_no_optional_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxuise as ju
ju.ulise, ju.fit, ju.monte_carlo, ju.analyze
assert before.items() <= jax.config.values.items()
assert not {"pandas", "matplotlib", "tqdm"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
