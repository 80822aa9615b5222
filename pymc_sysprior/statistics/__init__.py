"""Statistics of linear systems."""
