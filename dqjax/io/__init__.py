"""Reading and writing files."""

from dqjax.io.g2o_reader import read_g2o

__all__ = ["read_g2o"]
