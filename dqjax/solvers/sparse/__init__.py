"""Pairs of a known sparse matrix, on the host with SciPy's sparse arrays."""
