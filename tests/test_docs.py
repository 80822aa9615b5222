"""Every code block of the README and the manual, and every example in a docstring, runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sysprior as sysprior

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# tests/integration runs other-packages.md.
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text("utf-8")) and page.name != "other-packages.md"
]
MODULES = [
    module
    for info in pkgutil.walk_packages(sysprior.__path__, "pymc_sysprior.")
    if ">>>" in Path((module := importlib.import_module(info.name)).__file__).read_text("utf-8")
]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("default")  # Some pages show what a warning looks like.
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace["sysprior"] is sysprior


@pytest.mark.slow
def test_each_line_of_the_table_of_beliefs_adds_a_prior():
    page = (ROOT / "docs" / "beliefs.md").read_text("utf-8")
    lines, namespace = re.findall(r"`(potential\(.*)` \|$", page, re.MULTILINE), {}
    exec(BLOCK.findall(page)[0], namespace)
    with namespace["model"] as model:
        for line in lines:
            exec(line, namespace)
    assert len(model.potentials) == len(lines) == page.count("| `potential(")


@pytest.mark.slow
@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_docstring_examples(module):
    names = {"np": np, "pm": pm, "pt": pt, "sysprior": sysprior}
    result = doctest.testmod(module, globs=names, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert result.failed == 0


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: pymc_sysprior\.(\w+)$", reference, re.MULTILINE)) == sorted(
        sysprior.__all__
    )
