"""System priors on any PyMC model, and the terms of its density."""
