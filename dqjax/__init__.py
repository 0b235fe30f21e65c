"""Dual quaternion linear algebra and non-Hermitian eigensolvers in JAX."""

from dqjax import linalg, random
from dqjax.algebra.arrays import (
    broadcast_to,
    concatenate,
    diag,
    diagonal,
    eye,
    isfinite,
    ones,
    reshape,
    stack,
    sum,
    trace,
    where,
    zeros,
)
from dqjax.algebra.dual import DualComplex, DualNumber, DualQuaternion
from dqjax.algebra.functions import acos, cos, exp, log, sin, sqrt
from dqjax.algebra.norms import magnitude as abs
from dqjax.algebra.norms import normalize
from dqjax.algebra.similarity import standardize
from dqjax.graphs import *  # noqa: F403
from dqjax.io import *  # noqa: F403
from dqjax.operators.sparse import SparseMatrix
from dqjax.operators.matrix_free import Operator
from dqjax.solvers.driver import has_derivative
from dqjax.solvers.eigen import dominant_eig, eig, eigh, eigs
from dqjax.solvers.diagnosis import diagnose
from dqjax.solvers.jordan import jordan_form
from dqjax.solvers.power import adjoint_power_method, power_method
from dqjax.solvers.solution import Solution, Status

__version__ = "0.1.0"

__all__ = [
    "DualComplex",
    "DualNumber",
    "DualQuaternion",
    "Solution",
    "SparseMatrix",
    "Status",
    "Operator",
    "adjoint_power_method",
    "power_method",
    "has_derivative",
    "dominant_eig",
    "eig",
    "eigh",
    "eigs",
    "diagnose",
    "jordan_form",
    "abs",
    "acos",
    "broadcast_to",
    "concatenate",
    "cos",
    "diag",
    "diagonal",
    "exp",
    "eye",
    "isfinite",
    "linalg",
    "log",
    "normalize",
    "ones",
    "random",
    "reshape",
    "sin",
    "sqrt",
    "stack",
    "standardize",
    "sum",
    "trace",
    "where",
    "zeros",
]


def __getattr__(name: str) -> object:
    if name in ("plot", "rigid"):
        import importlib

        return importlib.import_module(f"dqjax.{name}")
    raise AttributeError(f"module 'dqjax' has no attribute {name!r}")
