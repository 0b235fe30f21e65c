"""Norms, solves, factorisations and adjoint maps, named as in `jax.numpy.linalg`."""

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
from dqjax.algebra.matrices import inv, is_hermitian, matrix_power, solve
from dqjax.algebra.norms import norm
from dqjax.algebra.similarity import is_similar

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
    "svd",
]
