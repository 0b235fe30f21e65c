"""Graphs, Laplacians, balance, formation control and synchronisation."""

from dqjax.graphs.balance import check_balance
from dqjax.graphs.cost import pose_cost
from dqjax.graphs.formation import simulate_formation
from dqjax.graphs.graph import Graph, stack_graphs
from dqjax.graphs.laplacian import laplacian
from dqjax.graphs.rate import formation_rate
from dqjax.graphs.signs import align_signs
from dqjax.graphs.synchronization import synchronize

__all__ = [
    "Graph",
    "align_signs",
    "check_balance",
    "formation_rate",
    "laplacian",
    "pose_cost",
    "simulate_formation",
    "stack_graphs",
    "synchronize",
]
