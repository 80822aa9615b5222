"""Figures of statistics, spectra, responses, paths and decompositions, from finished draws."""
