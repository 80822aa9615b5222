"""A damaged file gives a system or a ValueError, and nothing else."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from examples.sticky_prices import PATH
from tests.languages.test_iris import GROWTH
from tests.tools import snapshot

PIECES = [
    *";,()[]{}='\"#%$!:^-0?<>&\\\n\0é", "!!", "@{", "@#", "1e999", "-1", "inf", "nan", "end", "...",
    "/*", "\n@#if ", "\n@#else\n", "\n@#endfor\n", "!for", "!do", "!if", "!end", "stderr", "corr",
]  # fmt: skip


def damaged(text, rng):
    """Delete, repeat, swap or replace a few words."""
    words = re.findall(r"\w+|\s+|.", text)
    for _ in range(rng.integers(1, 4)):
        i, j = rng.integers(len(words), size=2)
        choices = [
            [],
            [words[j]],
            words[j : j + 8],
            [rng.choice(PIECES)],
            [words[i], rng.choice(PIECES)],
        ]
        words[i : i + 1] = choices[rng.integers(len(choices))]
    return "".join(words)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("read", "text"),
    [(sysprior.from_dynare, PATH.read_text()), (sysprior.from_iris, GROWTH)],
    ids=["dynare", "iris"],
)
def test_an_error_is_a_value_error_and_leaves_the_model_unchanged(write, read, text):
    rng, refused = np.random.default_rng(1), 0
    for _ in range(40):
        model = pm.Model()
        before = snapshot(model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sysprior.SysPriorWarning)
            try:
                assert read(write(damaged(text, rng)), model=model).variables
            except ValueError as error:
                refused += 1
                assert snapshot(model) == before
                assert re.search(r"line \d+|economy\.mod|steady state", str(error))  # noqa: PT017
    assert 10 < refused < 40
