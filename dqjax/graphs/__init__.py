"""Graphs, Laplacians, balance, signs and formation control. `routes.py` says what runs where."""

from dqjax.graphs.balance import check_balance
from dqjax.graphs.formation import simulate_formation
from dqjax.graphs.graph import Graph, stack_graphs
from dqjax.graphs.laplacian import laplacian
from dqjax.graphs.rate import formation_rate
from dqjax.graphs.signs import align_signs

__all__ = [
    "Graph",
    "align_signs",
    "check_balance",
    "formation_rate",
    "laplacian",
    "simulate_formation",
    "stack_graphs",
]
