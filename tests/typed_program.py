"""A user's program, which test_typing.py runs and hands to ``mypy --strict``."""

from typing import assert_type

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion


def arithmetic(r: DualNumber, z: DualComplex, q: DualQuaternion) -> None:
    assert_type(r * r + 1, DualNumber)
    assert_type(r * z, DualComplex)
    assert_type(1j * r, DualComplex)
    assert_type(2.0 / z - r, DualComplex)
    assert_type(z * q, DualQuaternion)
    assert_type(-(q * 1j) / r, DualQuaternion)
    assert_type(jnp.ones(2) * q, DualQuaternion)
    assert_type(q @ np.ones(2), DualQuaternion)
    assert_type(abs(q), DualNumber)
    assert_type(r < 1, Array)
    assert_type(q == 1, Array)
    assert_type(dq.sqrt(z), DualComplex)
    assert_type(dq.stack([q, q]).H.at[0].set(1)[:, 0], DualQuaternion)
    assert_type(dq.where(r > 0, z, 0), DualComplex)
    assert_type(dq.cumprod(q).block_until_ready().standard, Array)


def factorizations(A: DualNumber) -> None:
    U, s, Vh = dq.linalg.svd(A)
    assert_type((U * s) @ Vh, DualNumber)
    assert_type(dq.linalg.svd(A, compute_uv=False), DualNumber)
    assert_type(dq.linalg.qr(A).R, DualNumber)
    assert_type(dq.linalg.solve(A, s), DualNumber)
    assert_type(dq.linalg.norm(A), DualNumber)
    assert_type(dq.linalg.norm(A, "FR"), Array)


def poses(key: Array) -> None:
    x = dq.random.unit(key, 2) * dq.rigid.from_rotation_translation([1, 0, 0, 0], [1, 2, 3])
    assert_type(x, DualQuaternion)
    assert_type(dq.rigid.to_matrix(x), Array)


def solvers(key: Array) -> None:
    L = dq.laplacian(dq.random.wheel(key, 5))
    sol = dq.dominant_eig(L, method="squaring", tol=1e-5)
    assert_type(sol, dq.Solution)
    assert_type(sol.converged, Array)
    value, vector = sol
    assert_type(dq.standardize(value), DualComplex)
    assert_type(vector.standard, Array)
    assert_type(dq.eigvals(L, 2), DualComplex)


def mistakes(q: DualQuaternion) -> None:
    """Never called. Under ``--strict`` each comment is itself an error unless the line is one."""
    dq.eig("A")  # type: ignore[arg-type]
    q + "1"  # type: ignore[call-overload]
    dq.sqrt(q)  # type: ignore[type-var]
    dq.rigid.log(q.standard)  # type: ignore[arg-type]
    dq.linalg.qr(q, "raw")  # type: ignore[call-overload]


def main() -> None:
    arithmetic(dq.ones(2, kind=DualNumber), dq.ones(2, kind=DualComplex), dq.ones(2))
    factorizations(dq.eye(2, kind=DualNumber))
    poses(jax.random.key(0))
    solvers(jax.random.key(0))
