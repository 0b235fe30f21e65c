"""Leading pairs of a known matrix, usually sparse, on the host with SciPy."""
