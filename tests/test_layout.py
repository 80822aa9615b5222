"""Imports run one way, as docs/architecture.md draws them."""

import ast
from pathlib import Path

import pytest

import pymc_sysprior

PACKAGE = Path(pymc_sysprior.__file__).parent
TIME_SERIES = ["kernels", "systems", "statistics"]
ANY_MODEL = ["priors", "sampling", "evidence", "checks"]
ALLOWED = {
    name: {"_compat", *half[: position + 1]}
    for half in (TIME_SERIES, ANY_MODEL)
    for position, name in enumerate(half)
} | {"_compat": {"_compat"}, "plots": {"_compat", "plots", *TIME_SERIES, *ANY_MODEL}}


def imports(folder):
    """Yield the file and the dotted name of everything that a subpackage imports."""
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.name, (prefix + alias.name).split(".")) for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_follow_the_layers(folder):
    own = [(file, parts) for file, parts in imports(folder) if parts[0] == "pymc_sysprior"]
    crossing = [(file, parts) for file, parts in own if parts[1] not in ALLOWED[folder]]
    bridge = ["statistics", "stationarity"] if folder == "sampling" else None
    assert [(file, parts) for file, parts in crossing if parts[1:3] != bridge] == []


@pytest.mark.parametrize("folder", sorted(ALLOWED.keys() - {"_compat"}))
def test_private_names_of_dependencies_stay_in_compat(folder):
    foreign = [
        parts for _, parts in imports(folder) if parts[0] not in ("pymc_sysprior", "__future__")
    ]
    assert [parts for parts in foreign if any(part.startswith("_") for part in parts)] == []
    assert not {parts[0] for parts in foreign} & {"pymc_extras", "gEconpy", "impulso", "dask"}
