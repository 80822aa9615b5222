"""Evidence, and what else one does with draws."""

__all__: list[str] = []
