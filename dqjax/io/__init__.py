"""Reading and writing files."""

from dqjax.io.archives import load, save
from dqjax.io.g2o_reader import read_g2o
from dqjax.io.g2o_writer import write_g2o
from dqjax.io.trajectory_reader import read_trajectory
from dqjax.io.trajectory_writer import write_trajectory

__all__ = ["load", "read_g2o", "read_trajectory", "save", "write_g2o", "write_trajectory"]
