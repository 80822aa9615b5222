"""Blocks with an exact posterior, which are sampled as maps of standard normals."""
