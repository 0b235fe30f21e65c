"""Benchmarks beside their peers and physical limits; run ``python -m benchmarks``."""
