"""The NumPy back end: PyTensor vectorises a graph, and a list of NumPy calls runs it.

Generating C or Numba code would take longer than most runs of SMC do, while with thousands of
points in each call NumPy's overhead is small. An operation or a type for which there is no rule
here goes to its Op's own ``perform``.
"""
