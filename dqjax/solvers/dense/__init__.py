"""Pairs from a stored matrix."""
