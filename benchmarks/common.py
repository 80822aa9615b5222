"""Timing and printing."""

import logging
import os
import time
import warnings

import numpy as np
import pymc as pm
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
from threadpoolctl import threadpool_limits


def start():
    """Silence the samplers, keep BLAS to one core, and say what is being measured."""
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print(f"PyMC {pm.__version__}, {os.cpu_count()} cores\n", flush=True)


def timed(function, *arguments, **options):
    """Return a call's result and its wall time in seconds."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started


def cpu_seconds(function, *arguments, **options):
    """Return a call's result and its CPU time."""
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def spread(values):
    """Write a median with its range."""
    low, middle, high = (f"{float(f'{x:.3g}'):,g}" for x in np.quantile(values, [0, 0.5, 1]))
    return f"{middle} ({low} to {high})"


def header(*columns):
    """Begin a Markdown table whose first column is text."""
    row(*columns)
    print("|---|" + "--:|" * (len(columns) - 1))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
