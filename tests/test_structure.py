"""Imports point down the list of folders."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmc"
LAYERS = [
    ("__init__", "__main__", "cli", "plot", "extend"),
    ("books",),
    ("verbs",),
    ("methods", "bases", "controls"),
    ("methods.contours",),
    ("methods.exercise",),
    ("methods.stepping",),
    ("methods.grid",),
    ("methods.exact",),
    ("methods.paths",),
    ("methods._method",),
    ("reference",),
    ("estimation",),
    ("models",),
    ("contracts", "curves"),
    ("sampling",),
    ("formulas",),
    ("core",),
]
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def depth_of(parts):
    """Fails on a folder that has no place in the list."""
    return DEPTHS.get(".".join(parts[:2])) or DEPTHS[(*parts, "__init__")[0]]


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{name.name}" if node.module == "jaxmc" else node.module for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def test_imports_point_one_way():
    upwards = [
        f"{file.relative_to(PACKAGE)} imports {name}"
        for file in PACKAGE.rglob("*.py")
        for name in imported(file)
        if name.split(".")[0] == "jaxmc"
        and depth_of(name.split(".")[1:]) < depth_of(file.relative_to(PACKAGE).with_suffix("").parts)
    ]
    assert not upwards


def test_heavy_libraries_wait_until_they_are_needed():
    heavy = "{'matplotlib', 'openpyxl', 'optax', 'optimistix', 'rich', 'scipy.special', 'typer', 'xlrd'}"
    subprocess.run([sys.executable, "-c", f"import sys, jaxmc; assert not {heavy} & set(sys.modules)"], check=True)


def test_experiments_use_public_names_only():
    private = []
    for file in (PACKAGE.parent / "experiments").rglob("*.py"):
        private += [name for name in imported(file) if name.startswith("jaxmc.") and "._" in name]
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        own = [x for x in nodes if isinstance(x, ast.Attribute) and getattr(x.value, "id", None) != "self"]
        private += [
            x.attr for x in own if x.attr[0] == "_" and x.attr[1] != "_" and x.attr not in ("_replace", "_asdict")
        ]
    assert not private
