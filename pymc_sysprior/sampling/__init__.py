"""Samplers and the mode finder."""

__all__: list[str] = []
