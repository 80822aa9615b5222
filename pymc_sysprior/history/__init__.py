"""A system with its data: the likelihood, its history, forecasts and scenarios."""
