"""Loops under vmap, batch axes, threads, meshes and memory. No mathematics."""
