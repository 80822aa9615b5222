"""Worked examples. Run one as ``python -m examples.name``."""
