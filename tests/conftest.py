"""Settings for every test: no display, and one BLAS thread for each test process."""

import os

import pytest

pytest.register_assert_rewrite("tests.tools")

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
