"""System priors in any PyMC model."""

__all__: list[str] = []
