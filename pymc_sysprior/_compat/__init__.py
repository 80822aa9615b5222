"""Everything private or version-dependent in PyMC, PyTensor and ArviZ that the package uses."""
