"""Independent answers in plain NumPy, built on 2 × 2 complex matrices and not on dqjax."""

import jax
import numpy as np

import dqjax as dq

UNITS = np.array([[[1, 0], [0, 1]], [[1j, 0], [0, -1j]], [[0, 1], [-1, 0]], [[0, 1j], [1j, 0]]])


def adjoint(part):
    """J of one part (m, n, 4) of a quaternion matrix."""
    m, n, _ = part.shape
    return (
        np.tensordot(np.asarray(part, float), UNITS, 1).transpose(2, 0, 3, 1).reshape(2 * m, 2 * n)
    )


def from_adjoint(matrix):
    m, n = (size // 2 for size in matrix.shape)
    return np.einsum("aibj,pab->ijp", matrix.reshape(2, m, 2, n), UNITS.conj()).real / 2


def parts(x):
    """Both parts of a dual scalar, vector or matrix, as complex matrices."""
    shape = (*x.shape, 1, 1)[:2]
    if isinstance(x, dq.DualQuaternion):
        return [adjoint(np.reshape(np.asarray(p), (*shape, 4))) for p in (x.standard, x.dual)]
    return [np.asarray(p, complex).reshape(shape) for p in (x.standard, x.dual)]


def times(a, b):
    return [a[0] @ b[0], a[0] @ b[1] + a[1] @ b[0]]


def residual(A, vector, value):
    """The 2^R norm of A v - v λ, in float64."""
    left, right = times(parts(A), parts(vector)), times(parts(vector), parts(value))
    squares = sum(np.linalg.norm(a - b) ** 2 for a, b in zip(left, right, strict=True))
    return np.sqrt(squares / (2 if isinstance(A, dq.DualQuaternion) else 1))


def standard_form(value):
    """The standard and dual parts of values, as complex numbers on a last axis."""
    s, d = np.asarray(value.standard), np.asarray(value.dual)
    if not isinstance(value, dq.DualQuaternion):
        return np.stack([s, d], -1)
    size = np.linalg.norm(s[..., 1:], axis=-1)
    slope = np.sum(s[..., 1:] * d[..., 1:], -1) / np.where(size > 0, size, 1)
    slope = np.where(size > 0, slope, np.linalg.norm(d[..., 1:], axis=-1))
    return np.stack([s[..., 0] + 1j * size, d[..., 0] + 1j * slope], -1)


def spectrum(A):
    """(n, 2) eigenvalues by decreasing magnitude, for a matrix whose adjoint has simple ones."""
    standard, dual = parts(A)
    values, vectors = np.linalg.eig(standard)
    both = np.stack([values, np.diag(np.linalg.solve(vectors, dual @ vectors))], -1)
    if isinstance(A, dq.DualQuaternion):
        both = both[values.imag > 0]
    return both[np.lexsort((-both[:, 0].imag, -np.round(np.abs(both[:, 0]), 10)))]


def power_method(A, v0, tol, complex_quotient=False, max_iter=1000):
    """The residuals of the paper's Algorithm 1, or with the complex quotient of Algorithm 2."""
    A, y, history = parts(A), parts(v0), []
    if complex_quotient:
        y = [part[:, :1] for part in y]
    for _ in range(max_iter):
        size = np.linalg.norm(y[0][:, 0])
        slope = np.vdot(y[0][:, 0], y[1][:, 0]).real / size
        v = [y[0] / size, y[1] / size - y[0] * slope / size**2]
        y = times(A, v)
        rest = times(v, times([part.conj().T for part in v], y))
        history.append(np.linalg.norm([(a - b)[:, 0] for a, b in zip(y, rest, strict=True)]))
        if history[-1] <= tol:
            break
    return np.array(history)


def gaussian(seed, *shape, kind=dq.DualQuaternion):
    draws = np.random.default_rng(seed).normal(size=(2, *shape, 4))
    if kind is dq.DualComplex:
        return kind(*(draws[..., 0] + 1j * draws[..., 1]))
    return kind(*(draws if kind is dq.DualQuaternion else draws[..., 0]))


def embedded(standard, dual=0, kind=dq.DualQuaternion):
    """A dual matrix from complex matrices, or from their diagonals."""
    standard = np.diag(standard) if np.ndim(standard) == 1 else np.asarray(standard)
    dual = np.diag(np.broadcast_to(dual, len(standard))) if np.ndim(dual) < 2 else np.asarray(dual)
    if kind is dq.DualQuaternion:
        return kind(
            *(np.stack([x.real, x.imag, 0 * x.real, 0 * x.real], -1) for x in (standard, dual))
        )
    return kind(standard, dual)


def hidden(seed, standard, dual=0, kind=dq.DualQuaternion, tame=False):
    """P⁻¹ B P for B = `embedded`, and a Gaussian P; a ``tame`` one is well-conditioned."""
    B = parts(embedded(standard, dual, kind))
    n = len(standard)
    P = parts(gaussian(seed, n, n, kind=kind))
    if tame:
        P = [np.eye(len(P[0])) + P[0] / (6 * n**0.5), P[1] / (6 * n**0.5)]
    inverse = np.linalg.inv(P[0])
    A = times([inverse, -inverse @ P[1] @ inverse], times(B, P))
    if kind is dq.DualQuaternion:
        return kind(*map(from_adjoint, A))
    return kind(*(A if kind is dq.DualComplex else np.real(A)))


def disc(seed, n, radius=0.7):
    """n distinct points of the upper half disc."""
    rng = np.random.default_rng(seed)
    return radius * np.sqrt(rng.uniform(size=n)) * np.exp(1j * np.pi * rng.uniform(size=n))


def stacked(values):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *values)


def member(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def pair(solution, i):
    """Vector and value i of one matrix's k pairs."""
    return member(solution.vector, np.s_[:, i]), member(solution.value, i)


def as_sparse(A):
    row, column = np.indices(A.shape).reshape(2, -1)
    return dq.SparseMatrix(A.shape[0], row, column, A.reshape(-1))


def as_operator(A):
    return dq.Operator(lambda v: A @ v, A.shape[0], kind=getattr(A, "kind", type(A)), dtype=A.dtype)
