"""Factorisations of dual matrices, and the functions of a matrix that rest on them."""
