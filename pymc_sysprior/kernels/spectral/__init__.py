"""Transfer functions, and integrals of the spectrum over bands."""
