"""Compiled numerical kernels and their adjoints."""
