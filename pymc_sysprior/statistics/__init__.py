"""Statistics of linear systems."""

__all__: list[str] = []
