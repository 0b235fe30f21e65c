"""Dual quaternion linear algebra and non-Hermitian eigensolvers in JAX."""

from dqjax import linalg, plot, random, rigid
from dqjax.algebra.arrays import (
    allclose,
    broadcast_to,
    concatenate,
    diag,
    diagonal,
    eye,
    isclose,
    isfinite,
    ones,
    ones_like,
    reshape,
    stack,
    trace,
    where,
    zeros,
    zeros_like,
)
from dqjax.algebra.dual import DualComplex, DualNumber, DualQuaternion
from dqjax.algebra.entries import take_along_axis, tril, triu
from dqjax.algebra.functions import acos, cos, exp, log, sin, sqrt
from dqjax.algebra.norms import magnitude as abs
from dqjax.algebra.norms import normalize
from dqjax.algebra.reductions import cumprod, cumsum, mean, sum
from dqjax.algebra.similarity import standardize
from dqjax.algebra.tensor_products import kron, outer, vdot
from dqjax.calibration import HandEyeStatus, calibrate_hand_eye
from dqjax.graphs import (
    Graph,
    align_signs,
    check_balance,
    formation_rate,
    laplacian,
    simulate_formation,
    stack_graphs,
)
from dqjax.io import load, read_g2o, read_trajectory, save, write_g2o, write_trajectory
from dqjax.operators.matrix_free import Operator
from dqjax.operators.sparse import SparseMatrix
from dqjax.solvers.derivative import has_derivative
from dqjax.solvers.diagnosis import diagnose
from dqjax.solvers.eigen import dominant_eig, eig, eigh, eigs, inverse_iteration
from dqjax.solvers.jordan import jordan_form
from dqjax.solvers.left import left_eigenvectors
from dqjax.solvers.power import adjoint_power_method, power_method
from dqjax.solvers.radius import spectral_radius
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.values import eigvals, eigvalsh
from dqjax.sync import pose_cost, spectral_poses, synchronize

__version__ = "0.1.0"

__all__ = [
    "DualComplex",
    "DualNumber",
    "DualQuaternion",
    "Graph",
    "HandEyeStatus",
    "Operator",
    "Solution",
    "SparseMatrix",
    "Status",
    "abs",
    "acos",
    "adjoint_power_method",
    "align_signs",
    "allclose",
    "broadcast_to",
    "calibrate_hand_eye",
    "check_balance",
    "concatenate",
    "cos",
    "cumprod",
    "cumsum",
    "diag",
    "diagnose",
    "diagonal",
    "dominant_eig",
    "eig",
    "eigh",
    "eigs",
    "eigvals",
    "eigvalsh",
    "exp",
    "eye",
    "formation_rate",
    "has_derivative",
    "inverse_iteration",
    "isclose",
    "isfinite",
    "jordan_form",
    "kron",
    "laplacian",
    "left_eigenvectors",
    "linalg",
    "load",
    "log",
    "mean",
    "normalize",
    "ones",
    "ones_like",
    "outer",
    "plot",
    "pose_cost",
    "power_method",
    "random",
    "read_g2o",
    "read_trajectory",
    "reshape",
    "rigid",
    "save",
    "simulate_formation",
    "sin",
    "spectral_poses",
    "spectral_radius",
    "sqrt",
    "stack",
    "stack_graphs",
    "standardize",
    "sum",
    "synchronize",
    "take_along_axis",
    "trace",
    "tril",
    "triu",
    "vdot",
    "where",
    "write_g2o",
    "write_trajectory",
    "zeros",
    "zeros_like",
]
