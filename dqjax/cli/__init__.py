"""The ``dqjax`` command: arguments, printing and progress."""

from dqjax.cli.run import main

__all__ = ["main"]
