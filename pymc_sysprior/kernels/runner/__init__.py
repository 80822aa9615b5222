"""The runner of steps, which evaluates any model's graph without compiling it.

`tracing` turns a graph into a list of steps on a `tape`, by the `rules` for each operation. The
list is data. The functions in `arithmetic` and `sweeps` that run it are compiled once, and serve
every model. A `program` holds the list, and gives values and gradients at one point or at many.
"""
