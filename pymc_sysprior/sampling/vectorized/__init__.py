"""Evaluating a PyTensor graph at a whole population of points.

PyTensor vectorises the graph, and NumPy runs it. Generating C or Numba code would take longer
than most runs of SMC do, while with thousands of points per call NumPy's overhead is small.
"""

from pymc_sysprior.sampling.vectorized.function import PopulationFunction

__all__ = ["PopulationFunction"]
