"""The code of docs/other-packages.md runs, top to bottom."""

import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.integration
PAGE = Path(__file__).parents[2] / "docs" / "other-packages.md"


def test_page_runs(tmp_path, monkeypatch):
    for package in ("pymc_extras", "gEconpy", "impulso"):
        pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(
        r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE
    ):
        exec(compile(block, str(PAGE), "exec"), namespace)
    assert 0.6 < namespace["cycle_prior"].prior["share"].mean() < 0.8
    assert namespace["nk_prior"].prior["phi_pi"].min() > 0.999
    assert namespace["var_prior"].prior["response"].max() <= 0
