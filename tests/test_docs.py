"""The code of the README, the manual and the docstrings runs, and prints what they show.

tests/pages.py says how a page shows output.
"""

import doctest
import importlib
import pkgutil
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sysprior as sysprior
from tests.pages import BLOCK, run_page
from tests.tools import pymc_6_only

ROOT = Path(__file__).parents[1]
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
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
@pymc_6_only
@pytest.mark.filterwarnings("default")  # Some pages show what a warning looks like.
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page):
    namespace, wrong = run_page(page.read_text("utf-8"), str(page))
    assert namespace["sysprior"] is sysprior
    assert not wrong, "\n\n".join(wrong)


@pytest.mark.parametrize(
    ("comment", "block", "faults"),
    [
        ("0.67", "```text\n0.667\nshare 25%", 0),
        ("0.66", "```text\n0.667 share 25%", 1),
        ("0.6 ± 0.1", "<!-- ± 0.02 -->\n```text\n0.65 share 27%", 0),
        ("0.5 ± 0.1", "<!-- ± 0.02 -->\n```text\n0.65 share 28%", 2),
        ("two thirds", "```text\n0.667 mean 25%", 1),
    ],
)
def test_a_wrong_number_on_a_page_is_found(comment, block, faults):
    page = f"```python\nprint(2 / 3)  # {comment}\nprint('share 25%')\n```\n\n{block}\n```\n"
    assert len(run_page(f"A title\n\n{page}", "page")[1]) == faults


@pytest.mark.slow
def test_each_line_of_the_table_of_beliefs_adds_a_prior():
    page = (ROOT / "docs" / "beliefs.md").read_text("utf-8")
    lines, namespace = re.findall(r"`(potential\(.*)` \|$", page, re.MULTILINE), {}
    exec(BLOCK.search(page)["code"], namespace)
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
