"""Norms, solves, factorisations and adjoint maps, named as in `jax.numpy.linalg`."""

from typing import TYPE_CHECKING, NoReturn

from dqjax.algebra.adjoint import (
    adjoint_vector,
    complex_adjoint,
    from_adjoint_vector,
    from_complex_adjoint,
    real_adjoint,
)
from dqjax.algebra.factorizations.cholesky import cholesky
from dqjax.algebra.factorizations.determinant import det
from dqjax.algebra.factorizations.exponential import expm
from dqjax.algebra.factorizations.matrix_norms import quaternion_norm
from dqjax.algebra.factorizations.pseudoinverse import has_pinv, lstsq, matrix_rank, pinv
from dqjax.algebra.factorizations.qr import qr
from dqjax.algebra.factorizations.svd import svd
from dqjax.algebra.factorizations.sylvester import solve_sylvester
from dqjax.algebra.matrices import inv, is_hermitian, matrix_power
from dqjax.algebra.norms import norm
from dqjax.algebra.similarity import is_similar
from dqjax.solvers.linear import solve

__all__ = [
    "adjoint_vector",
    "cholesky",
    "complex_adjoint",
    "det",
    "expm",
    "from_adjoint_vector",
    "from_complex_adjoint",
    "has_pinv",
    "inv",
    "is_hermitian",
    "is_similar",
    "lstsq",
    "matrix_power",
    "matrix_rank",
    "norm",
    "pinv",
    "qr",
    "quaternion_norm",
    "real_adjoint",
    "solve",
    "solve_sylvester",
    "svd",
]

if not TYPE_CHECKING:  # a type checker would take any name to exist

    def __getattr__(name: str) -> NoReturn:
        elsewhere = name in ("eig", "eigh", "eigs", "eigvals", "eigvalsh", "outer", "trace")
        hint = f"; use dq.{name}, which is at the top of the package" * elsewhere
        raise AttributeError(f"module 'dqjax.linalg' has no attribute {name!r}{hint}")
