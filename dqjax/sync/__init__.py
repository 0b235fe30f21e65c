"""Poses from noisy arcs."""

from dqjax.sync.cost import pose_cost
from dqjax.sync.spectral import spectral_poses
from dqjax.sync.synchronization import synchronize

__all__ = ["pose_cost", "spectral_poses", "synchronize"]
