"""Imports run one way, as docs/architecture.md draws them."""

import ast
import graphlib
from pathlib import Path

import pymc_sysprior

PACKAGE = Path(pymc_sysprior.__file__).parent
UNDERNEATH = ["_compat", "exceptions", "marks", "labels"]
TIME_SERIES = ["kernels", "languages", "systems", "statistics", "history"]
# What each layer may import, beside itself and what lies underneath.
BELOW = {
    "kernels": [],
    "languages": [],
    "systems": ["kernels", "languages"],
    "statistics": ["kernels", "systems"],
    "history": ["kernels", "systems", "statistics"],
    "priors": [],
    "evaluation": ["kernels", "priors"],
    "sampling": ["priors", "evaluation", "draws"],
    "draws": ["priors", "evaluation"],
    "evidence": ["priors", "evaluation", "sampling", "draws"],
    "checks": ["priors", "evaluation", "sampling", "draws", "evidence"],
}
BELOW["estimation"] = [*TIME_SERIES, *BELOW["checks"], "checks"]
BELOW["plots"] = [*BELOW["estimation"], "estimation"]
ALLOWED = {name: {name, *below, *UNDERNEATH} for name, below in BELOW.items()} | {
    name: set(UNDERNEATH[: position + 1]) for position, name in enumerate(UNDERNEATH)
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """Yield the dotted name, in parts, of everything that a module imports, wherever it does."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def own_imports(module):
    """Yield the package's modules that a module imports."""
    for package, *parts in imports(module):
        if package == "pymc_sysprior":
            yield name if (name := ".".join(parts)) in MODULES else ".".join(parts[:-1])


def layer(module):
    return module.partition(".")[0]


def test_imports_follow_the_layers():
    crossing = [
        (module, other)
        for module in MODULES
        for other in own_imports(module)
        if layer(other) not in ALLOWED[layer(module)]
    ]
    assert crossing == []


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: set(own_imports(module)) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_private_names_of_dependencies_stay_in_compat():
    foreign = [
        (module, parts)
        for module in MODULES
        for parts in imports(module)
        if layer(module) != "_compat" and parts[0] not in ("pymc_sysprior", "__future__")
    ]
    assert [x for x in foreign if any(part.startswith("_") for part in x[1])] == []
    optional = {"pymc_extras", "gEconpy", "impulso", "dask", "polars"}
    assert [x for x in foreign if x[1][0] in optional] == []
