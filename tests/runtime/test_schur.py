"""The Schur forms of every platform, against their definition and NumPy's eigenvalues."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from dqjax.runtime import factorizations
from dqjax.runtime.promotion import lenient
from tests.calls import compiled_as_on


def matrices(dtype, order):
    """(matrix, labels) of kinds on which the QR algorithm is slow, stalls or loses its blocks."""
    rng, whole = np.random.default_rng(0), np.zeros(order, int)
    blocks = np.repeat([0, 1, 2], [order // 2, 1, order // 2 - 1])
    G = rng.normal(size=(order, order)) + 1j * rng.normal(size=(order, order))
    U, identity = np.linalg.qr(G)[0], np.eye(order)
    jordan = U @ (identity + np.eye(order, k=1)) @ U.conj().T
    members = [G, G.real, G + G.conj().T, U, jordan, np.roll(identity, 1, 0), 0 * G, 0 * G + 1]
    members += [
        identity,
        np.tril(G),
        np.eye(order, k=-1),
        G * 1e-15,
        G * np.geomspace(1, 1e-9, order),
    ]
    upper = np.where(blocks[:, None] <= blocks, G, 0)
    layered = [upper, upper * np.where(blocks == 2, 1e-14, 1)[:, None]]
    labels = [whole] * len(members) + [blocks] * len(layered)
    return np.array(members + layered, dtype), np.array(labels)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("platform", "order"), [("cpu", 16), ("tpu", 16), ("gpu", 16), ("gpu", 72)]
)
def test_it_is_backward_stable_block_by_block(platform, order, dtype):
    """At order 72 a sweep has two panels, and the second is not full."""
    batch, labels = matrices(dtype, order)
    schur = compiled_as_on(platform, jax.vmap(lenient(factorizations.schur)), batch, labels)
    results = (np.asarray(x, complex) for x in schur(batch, labels))
    rounding = 100 * np.finfo(dtype).eps
    for A, label, T, Q in zip(batch.astype(complex), labels, *results, strict=True):
        same = label[:, None] == label
        assert not np.tril(T, -1).any() and not Q[~same].any()
        assert_allclose(Q @ Q.conj().T, np.eye(len(A)), atol=rounding)
        sizes = np.sqrt(same @ (np.abs(A) ** 2).sum(1))
        assert (np.abs(Q @ T @ Q.conj().T - A).max(1) <= rounding * sizes).all()


def test_the_small_eigenproblem_of_an_accelerator():
    A, inside = matrices(complex, 16)[0][0], np.arange(16) < 11
    solve = compiled_as_on("tpu", lenient(factorizations.eig_inside), A, inside)
    value, vectors = (np.asarray(x)[..., :11] for x in solve(A, inside))
    distance = np.abs(value[:, None] - np.linalg.eigvals(A[:11, :11]))
    assert distance[linear_sum_assignment(distance)].max() < 1e-12
    assert_allclose(A[:11, :11] @ vectors[:11], vectors[:11] * value, atol=1e-12)
    assert_allclose(np.linalg.norm(vectors, axis=0), 1)


def test_a_gpu_calls_no_eigensolver_of_its_own_at_any_order():
    """Those take a matrix at a time, and a Schur form would need one call for each block."""
    matrix, labels = jax.ShapeDtypeStruct((160, 160), complex), np.arange(160) // 2
    traced = jax.jit(lenient(factorizations.schur)).trace(matrix, labels)
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
