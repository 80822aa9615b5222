"""What adds a system's data to a model, or reads paths from a fit."""
