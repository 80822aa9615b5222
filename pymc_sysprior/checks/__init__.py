"""Checks of what a system prior says and does."""

__all__: list[str] = []
