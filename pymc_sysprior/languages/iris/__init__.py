"""The model files of IRIS and IrisPie. `preparser` expands the text, and `reader` describes it."""
