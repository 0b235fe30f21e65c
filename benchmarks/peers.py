"""What dqjax is measured against: NumPy and SciPy at their best, and the machine's limits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs, gmres

from benchmarks.harness import best, peer_best
from dqjax.algebra.quaternion import TABLE

_CONJUGATE = np.array([1, -1, -1, -1])


def power_steps(standard: np.ndarray, dual: np.ndarray, steps: int) -> np.ndarray:
    """Whole iterations of Algorithm 1 on (..., n, n, 4) parts, in dqjax's layout, through BLAS.

    Returns the last residual. Every operation is vectorised over the batch.
    """
    *batch, n, _, _ = standard.shape
    A_s, A_d = standard.reshape(*batch, n, 4 * n), dual.reshape(*batch, n, 4 * n)
    # v is (n, 8), its standard part beside its dual part. Each table turns a dual quaternion
    # product into a real matrix product.
    table = np.zeros((2, 4, 2, 4, 2, 4), standard.dtype)
    for i, j in (0, 0), (0, 1), (1, 0):
        table[i, :, j, :, i + j] = TABLE
    table = table.reshape(8, 8, 8)
    right = table.transpose(1, 0, 2).reshape(8, 64)
    blocks, first = right[:, :32].copy(), table[:4, :4, :4].transpose(1, 0, 2).reshape(4, 16)
    inner = (table * np.tile(_CONJUGATE, 2).astype(table.dtype)[:, None, None]).reshape(64, 8)

    y = np.random.default_rng(0).normal(size=(*batch, n, 8)).astype(standard.dtype)
    for _ in range(steps):
        square = np.einsum("...ij,...ij->...", y[..., :4], y[..., :4])[..., None, None]
        slope = np.einsum("...ij,...ij->...", y[..., :4], y[..., 4:])[..., None, None]
        v = y / np.sqrt(square)
        v[..., 4:] -= v[..., :4] * (slope / square)
        flat = v.reshape(-1, 8)
        y = A_s @ (flat @ blocks).reshape(*batch, 4 * n, 8)
        y[..., 4:] += A_d @ (flat[:, :4] @ first).reshape(*batch, 4 * n, 4)
        value = (v.mT @ y).reshape(-1, 64) @ inner
        r = y - v @ (value @ right).reshape(*batch, 8, 8)
        residual = np.sqrt(np.einsum("...ij,...ij->...", r, r))
    return residual


def complex_adjoint(part: Any) -> np.ndarray:
    """Of one matrix (n, n, 4), or of a batch."""
    first, second = np.moveaxis(np.ascontiguousarray(part).view(complex), -1, 0)
    return np.block([[first, second], [-second.conj(), first.conj()]])


def scipy_dominant(standard: np.ndarray, dual: np.ndarray, ncv: int, tol: float) -> np.ndarray:
    """[λ_s, λ_d] of a complex adjoint: ARPACK, then GMRES on the deflated matrix."""
    order = len(standard)
    start = np.random.default_rng(0).normal(size=order) + 0j
    (value,), vectors = eigs(standard, 1, v0=start, ncv=min(ncv, order - 1), tol=tol)
    v, change = vectors[:, 0], dual @ vectors[:, 0]

    def deflated(x: np.ndarray) -> np.ndarray:
        y = standard @ x - value * x
        return y - v * np.vdot(v, y)

    system = LinearOperator((order, order), deflated, dtype=complex)
    x, _ = gmres(system, v * np.vdot(v, change) - change, rtol=tol, restart=ncv)
    both = np.array([value, np.vdot(v, change + standard @ x - value * x)])
    return both if value.imag >= 0 else both.conj()


def gemm_rate(dtype: Any, order: int) -> float:
    """Flops a second in a square matrix product: the better of BLAS and the default device."""
    a = np.random.default_rng(0).normal(size=(order, order)).astype(dtype)
    product, resident = jax.jit(lambda x: jnp.matmul(x, x, precision="highest")), jnp.asarray(a)
    return 2 * order**3 / min(peer_best(lambda: a @ a), best(lambda: product(resident)))


def read_time(*arrays: Any) -> float:
    """Seconds to read the arrays once, in a product with a vector: BLAS or the default device."""
    resident = [x.reshape(-1, x.shape[-2] * x.shape[-1]) for x in arrays]
    host, ones = [np.asarray(x) for x in resident], np.ones(resident[0].shape[1], arrays[0].dtype)
    product = jax.jit(lambda xs, v: [x @ v for x in xs])
    return min(
        peer_best(lambda: [x @ ones for x in host], 9), best(lambda: product(resident, ones))
    )


def adjoint_dominant(standard: np.ndarray, dual: np.ndarray) -> np.ndarray:
    """The dominant λ_s of a batch of complex adjoints, with one solve for each dual part."""
    values, vectors = np.linalg.eig(standard)
    top = np.abs(values).argmax(-1)
    value, v = values[np.arange(len(top)), top], vectors[np.arange(len(top)), :, top][..., None]
    shifted = standard - (value[:, None, None] + 1e-13) * np.eye(standard.shape[-1])
    np.linalg.solve(shifted + v @ v.conj().mT, -dual @ v)
    return value


def adjoint_spectrum(standard: np.ndarray, dual: np.ndarray, hermitian: bool) -> np.ndarray:
    """Every λ_s of complex adjoints, with the dual parts of the values and the vectors."""
    values, V = np.linalg.eigh(standard) if hermitian else np.linalg.eig(standard)
    G = V.conj().mT @ dual @ V if hermitian else np.linalg.solve(V, dual @ V)
    gaps = values[..., None, :] - values[..., None]
    V @ (G / np.where(np.abs(gaps) > 1e-12, gaps, np.inf))
    return values
