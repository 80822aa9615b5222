"""Dynare's .mod files.

`macros` expands the text, and `commands` splits it. `calibration` follows the assignments in their
order, `estimation` reads the blocks for priors and data, and `reader` joins all in a description.
"""
