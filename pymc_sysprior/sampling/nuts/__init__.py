"""NUTS: the model that it runs on, its coordinates, and its way around walls."""
