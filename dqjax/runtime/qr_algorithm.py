"""The Schur form of a complex matrix by the shifted QR algorithm, in JAX alone.

No accelerator has a batched one. Every index here is fixed, so under vmap a batch takes no more
kernel launches than one matrix does. In place of a moving window, each unreduced block has its own
shift, and a sweep works on all of them at once.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.runtime.backend import fori_loop, matmul, power_of_two, until_all_done

# The sweeps allowed for each row. A matrix needs 1 to 5.
_SWEEPS = 30
# Wilkinson's shift can stall, as on a cyclic permutation. One sweep in this many takes another.
_EXCEPTIONAL = 11


def qr_schur(matrix: Array, label: Array) -> tuple[Array, Array]:
    """(T, Q) as from `factorizations.schur`. T is NaN if the sweeps run out."""
    order, info = len(matrix), np.finfo(matrix.dtype)
    if order == 1:
        return matrix, jnp.ones_like(matrix)
    # Rows may be scaled block by block, since Q is block diagonal. Then one threshold serves all.
    same = label[:, None] == label
    peak = jnp.where(same, jnp.maximum(jnp.abs(matrix.real), jnp.abs(matrix.imag)), 0).max(1)
    scale = power_of_two(jnp.maximum(jnp.where(same, peak, 0).max(1), info.tiny**0.5))[:, None]

    def coupled(stack: Array) -> Array:
        return _squares(_diagonal(stack[:order], -1)) > float(info.eps) ** 2

    def sweep(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        stack, count = state
        stack = _sweep(stack, coupled(stack), count % _EXCEPTIONAL == 0)
        return (stack, count + 1), coupled(stack).any() & (count < _SWEEPS * order)

    stack = _hessenberg(jnp.concatenate([matrix * (1 / scale), jnp.eye(order, dtype=matrix.dtype)]))
    stack = until_all_done(sweep, (stack, jnp.ones((), np.int32)))[0]
    T, Q = polished(matrix, stack[order:])
    return jnp.where(coupled(stack).any(), np.nan, T), Q


def polished(matrix: Array, Q: Array) -> tuple[Array, Array]:
    """The Schur form, with Q made unitary again and T formed afresh from it.

    Rounding errors gather over the sweeps, and this leaves only those below the diagonal.
    """
    Q = Q + matmul(Q, (jnp.eye(len(Q), dtype=Q.dtype) - matmul(Q.conj().T, Q)) / 2)
    return jnp.triu(matmul(Q.conj().T, matmul(matrix, Q))), Q


def _squares(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _polar(z: Array) -> tuple[Array, Array]:
    size = jnp.abs(z)
    is_zero = size <= np.finfo(z.dtype).tiny ** 0.5
    return size, jnp.where(is_zero, 1, z * (1 / size))


def _diagonal(matrix: Array, offset: int) -> Array:
    """By a slice, which fuses into its readers."""
    order = len(matrix)
    return matrix.ravel()[offset if offset >= 0 else order :: order + 1][: order - abs(offset)]


def _hessenberg(stack: Array) -> Array:
    """Householder's reduction of a matrix, which has the accumulated Q in the rows below it."""
    order = stack.shape[1]
    index = jnp.arange(order)
    least = float(np.finfo(stack.dtype).eps) ** 4

    def reflect(j: Array, stack: Array) -> Array:
        x, first = jnp.where(index > j, stack[:order, j], 0), index == j + 1
        lead, rest = stack[j + 1, j], jnp.where(first, 0, _squares(x)).sum()
        size, (lead_size, phase) = jnp.sqrt(rest + _squares(lead)), _polar(lead)
        v = jnp.where(first, phase * (lead_size + size), x)
        v = jnp.where(rest > least, v * lax.rsqrt(size * (size + lead_size)), 0)
        stack = stack - matmul(stack, v)[:, None] * v.conj()
        return stack - jnp.pad(v, (0, order))[:, None] * matmul(v.conj(), stack[:order])

    return fori_loop(0, order - 2, reflect, stack)


def _shifts(H: Array, coupled: Array, exceptional: Array) -> Array:
    """For each row, the shift of its unreduced block; zero for a row that is finished."""
    diagonal, below = _diagonal(H, 0), _diagonal(H, -1)
    half, product = (diagonal[:-1] - diagonal[1:]) / 2, below * _diagonal(H, 1)
    root = jnp.sqrt(half * half + product)
    far = half + jnp.where((half.conj() * root).real < 0, -root, root)
    step = jnp.where(_squares(far) > 0, -product / far, 0)
    shift = diagonal[1:] + jnp.where(exceptional, jnp.abs(below) * (0.6 + 0.45j), step)
    # A row takes the shift of the last pair of rows in its block.
    order, pair = len(H), jnp.arange(len(H) - 1)
    is_last = coupled & ~jnp.append(coupled[1:], False)
    last = jnp.where(is_last & (pair + 1 >= jnp.arange(order)[:, None]), pair, order - 2).min(1)
    return jnp.where(jnp.pad(coupled, (0, 1)) | jnp.pad(coupled, (1, 0)), shift[last], 0)


def _sweep(stack: Array, coupled: Array, exceptional: Array) -> Array:
    """One explicit QR step. It leaves a finished matrix exactly as it is."""
    order = stack.shape[1]
    index = jnp.arange(order)
    shifts = jnp.eye(2 * order, order, dtype=stack.dtype) * _shifts(
        stack[:order], coupled, exceptional
    )
    rows = jnp.arange(2 * order)[:, None]
    kept = (rows <= index) | (rows >= order) | ((rows == index + 1) & jnp.append(coupled, False))

    def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Rotate rows i and i + 1, and then columns i - 1 and i by the step before's rotation."""
        stack, c_before, s_before = state
        upper, lower = lax.dynamic_slice_in_dim(stack, i, 2, 0)
        a, b = upper[i], jnp.where(i < order - 1, lower[i], 0)
        # A real c is exactly 1 once s is small, so rows that are nearly finished stay as they are.
        size, phase = _polar(a)
        scale = lax.rsqrt(_squares(a) + _squares(b))
        c, s = jnp.where(b == 0, 1, size * scale), jnp.where(b == 0, 0, b * phase.conj() * scale)
        cleared = jnp.where((index == i) & (b != 0), 0, c * lower - s * upper)
        pair = jnp.stack([c * upper + s.conj() * lower, cleared])
        stack, j = lax.dynamic_update_slice_in_dim(stack, pair, i, 0), jnp.maximum(i - 1, 0)
        left, right = lax.dynamic_slice_in_dim(stack, j, 2, 1).T
        turned = (
            c_before * left + s_before * right,
            c_before * right - s_before.conj() * left,
        )
        return lax.dynamic_update_slice_in_dim(stack, jnp.stack(turned, 1), j, 1), c, s

    zero = jnp.zeros((), stack.dtype)
    return (
        fori_loop(0, order, step, (jnp.where(kept, stack - shifts, 0), 1 + zero.real, zero))[0]
        + shifts
    )


def triangular_eigenvectors(T: Array) -> Array:
    """Unit eigenvectors in columns. As in LAPACK, a gap is taken to be at least rounding error."""
    order, values = len(T), _diagonal(T, 0)
    index, info = jnp.arange(order), np.finfo(T.dtype)
    least = jnp.maximum(info.eps * jnp.abs(values), info.tiny**0.25)

    def row(step: Array, X: Array) -> Array:
        i = order - 1 - step
        gaps = values - values[i]
        gaps = jnp.where(jnp.abs(gaps) < least, least, gaps)
        new = matmul(jnp.where(index > i, T[i], 0), X) / gaps
        X = X + jnp.where(index[:, None] == i, new, 0)
        return X * (1 / jnp.maximum(1, jnp.abs(new)))

    X = fori_loop(1, order, row, jnp.eye(order, dtype=T.dtype))
    return X * lax.rsqrt(_squares(X).sum(0))
