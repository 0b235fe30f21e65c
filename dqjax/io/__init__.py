"""Reading and writing files."""

from dqjax.io.archives import load, save
from dqjax.io.g2o_reader import read_g2o
from dqjax.io.g2o_writer import write_g2o

__all__ = ["load", "read_g2o", "save", "write_g2o"]
