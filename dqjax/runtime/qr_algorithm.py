"""The Schur form of a complex matrix by the shifted QR algorithm, in JAX alone.

No accelerator has a batched one. Every index here is fixed, so under vmap a batch takes no more
kernel launches than one matrix does. In place of a moving window, each unreduced block has its own
shift, and a sweep works on all of them at once.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.runtime.backend import fori_loop, matmul, matmul_in_pieces, power_of_two, until_all_done

# The sweeps allowed for each row. A matrix needs 1 to 5.
_SWEEPS = 30
# Wilkinson's shift can stall, as on a cyclic permutation. One sweep in this many takes another.
_EXCEPTIONAL = 11
# One product applies at most this many rotations, so a sweep's work grows as the order squared.
_PANEL = 64
_UNROLL = 8  # steps in a turn of a loop, which then share its counter and some kernels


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
    Q = Q + matmul(Q, (jnp.eye(len(Q), dtype=Q.dtype) - matmul_in_pieces(Q.conj().T, Q)) / 2)
    return jnp.triu(matmul_in_pieces(Q.conj().T, matmul_in_pieces(matrix, Q))), Q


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
        # One product serves both sides, which then make one update of rank two.
        products = matmul(jnp.concatenate([stack, stack[:order].conj().T]), v)
        right, left = products[: 2 * order], products[2 * order :].conj()
        left -= (left * v).sum() * v.conj()
        return stack - right[:, None] * v.conj() - jnp.pad(v, (0, order))[:, None] * left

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
    """One explicit QR step, by matrix products. It leaves a finished matrix exactly as it is."""
    order = stack.shape[1]
    H, Q, index = stack[:order], stack[order:], jnp.arange(order)
    shifts = jnp.eye(2 * order, order, dtype=H.dtype) * _shifts(H, coupled, exceptional)
    rows = index[:, None]
    kept = (rows <= index) | ((rows == index + 1) & jnp.append(coupled, False))
    # A panel has so many rotations, and shares its last row with the next.
    panels = -(-(order - 1) // _PANEL)
    size = -(-(order - 1) // panels)
    spare = panels * size + 1 - order

    def panel(k: Array, x: Array, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(x, k * size, size + 1, axis)

    def rotate_rows(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        R, products = state
        G = _rotations(panel(k, panel(k, R, 0), 1))
        R = lax.dynamic_update_slice_in_dim(R, matmul(G, panel(k, R, 0)), k * size, 0)
        return R, lax.dynamic_update_index_in_dim(products, G.conj().T, k, 0)

    def rotate_columns(k: Array, stack: Array) -> Array:
        columns = matmul(panel(k, stack, 1), products[k])
        return lax.dynamic_update_slice_in_dim(stack, columns, k * size, 1)

    shifted = jnp.pad(jnp.where(kept, H - shifts[:order], 0), (0, spare))
    blank = jnp.zeros((panels, size + 1, size + 1), H.dtype)
    R, products = fori_loop(0, panels, rotate_rows, (shifted, blank))
    stack = jnp.concatenate([jnp.triu(R[:order]), jnp.pad(Q, ((0, 0), (0, spare)))])
    return fori_loop(0, panels, rotate_columns, stack)[:, :order] + shifts


def _givens(a: Array, b: Array) -> tuple[Array, Array]:
    """The c and s with c b = s a.

    A real c is exactly 1 once s is small, so rows that are nearly finished stay as they are.
    """
    (size, phase), scale = _polar(a), lax.rsqrt(_squares(a) + _squares(b))
    return jnp.where(b == 0, 1, size * scale), jnp.where(b == 0, 0, b * phase.conj() * scale)


def _rotations(H: Array) -> Array:
    """The product G of the Givens rotations that make G H triangular, for a Hessenberg H.

    Only the row that moves down through H needs a loop. G then has a closed form.
    """
    j = jnp.arange(len(H))
    i, entry = (
        j[:, None],
        partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False),
    )

    def eliminate(k: Array, row: Array) -> Array:
        """The entries up to k keep the pivots that the row has had."""
        lower = entry(H, k + 1)
        c, s = _givens(entry(row, k), entry(lower, k))
        return jnp.where(j > k, c * lower - s * row, row)

    pivots = fori_loop(0, len(H) - 1, eliminate, H[0], unroll=_UNROLL)
    c, s = _givens(pivots, jnp.append(_diagonal(H, -1), 0))
    # Row j reaches row i through the sines between them, and a cosine at each end.
    sines = jnp.cumprod(jnp.where(i > j, -jnp.roll(s, 1)[:, None], 1), 0)
    lower = c[:, None] * sines * jnp.where(j > 0, jnp.roll(c, 1), 1)
    return jnp.where(i >= j, lower, jnp.where(j == i + 1, s.conj()[:, None], 0))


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
