"""Plots of finished draws."""

__all__: list[str] = []
