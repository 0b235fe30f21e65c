"""The shape of the package: what may import what, and what importing it does."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dqjax"
LAYERS = [["runtime"], ["algebra"], ["operators"], ["solvers.solution"]]
LAYERS += [[f"solvers.{room}"] for room in ("rules", "routes", "dense", "krylov", "sparse")]
LAYERS += [["solvers"], ["graphs"], ["sync", "calibration"]]
LAYERS += [["io", "plot"], ["cli"]]
# The public namespaces gather names from below. Only the command uses them.
LAYERS.insert(-1, ["__init__", "linalg", "random", "rigid"])
LEVEL = {name: level for level, names in enumerate([*LAYERS, ["__main__"]]) for name in names}


def level(parts):
    return LEVEL.get(".".join(parts[:2]), LEVEL.get("".join(parts[:1]), LEVEL["__init__"]))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_use_only_public_jax():
    paths = list(PACKAGE.rglob("*.py"))
    assert paths
    for path in paths:
        assert path.relative_to(PACKAGE).parts[0].removesuffix(".py") in LEVEL, path
        own = level(path.relative_to(PACKAGE).with_suffix("").parts)
        for name in imports(path):
            top, *rest = name.split(".")
            assert not name.startswith(("jax._", "jaxlib")), f"{path} imports {name}"
            if top == "dqjax":
                assert level(rest) <= own, f"{path} imports {name}"


def test_importing_changes_no_setting_starts_no_device_and_loads_little():
    program = """
import sys, jax
before = dict(jax.config.values)
import dqjax, dqjax.cli, dqjax.plot
assert jax.config.values == before
assert not {"scipy", "matplotlib", "optax", "jaxlie"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # raises once a device has started
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
