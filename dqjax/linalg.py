"""Norms, inverses, solves and adjoint maps, named as in `jax.numpy.linalg`."""

from dqjax.algebra.adjoint import (
    adjoint_vector,
    complex_adjoint,
    from_adjoint_vector,
    from_complex_adjoint,
    real_adjoint,
)
from dqjax.algebra.matrices import inv, is_hermitian, matrix_power, solve
from dqjax.algebra.norms import norm, quaternion_norm
from dqjax.algebra.similarity import is_similar

__all__ = [
    "adjoint_vector",
    "complex_adjoint",
    "from_adjoint_vector",
    "from_complex_adjoint",
    "inv",
    "is_hermitian",
    "is_similar",
    "matrix_power",
    "norm",
    "quaternion_norm",
    "real_adjoint",
    "solve",
]
