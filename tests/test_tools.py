"""The assertions that judge samplers must be able to fail."""

import numpy as np
import pytest

from tests.tools import assert_mean

DRAWS = np.random.default_rng(0).normal(size=(4, 1000))


def test_a_sound_run_passes_and_a_shifted_one_fails():
    assert_mean(DRAWS, 0)
    with pytest.raises(AssertionError):
        assert_mean(DRAWS + 0.15, 0)


def test_stuck_chains_do_not_earn_a_wider_tolerance():
    stuck = np.vstack([DRAWS[:1], np.repeat([[1.0], [-0.3], [2.0]], 1000, axis=1)])
    with pytest.raises(AssertionError, match="effective size"):
        assert_mean(stuck, 0)
