"""Graphs, Laplacians, balance, formation control and synchronisation."""

from dqjax.graphs.graph import Graph, stack_graphs
from dqjax.graphs.laplacian import laplacian

__all__ = ["Graph", "laplacian", "stack_graphs"]
