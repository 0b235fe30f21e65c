"""Similarity classes of dual quaternions, and their standard representatives."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.dual import DualComplex, DualQuaternion, Operand, convert
from dqjax.algebra.norms import part_norms
from dqjax.algebra.rings import dual_norm, safe_norm
from dqjax.runtime.backend import complex_of, stop_gradient, xp
from dqjax.runtime.direct import direct
from dqjax.runtime.promotion import fused, lenient

# Turning a real value by a unit quaternion leaves an imaginary part of this many rounding errors.
_REAL_WITHIN = 16


@lenient
def standardize(q: Operand, *, rtol: float | None = None) -> DualComplex:
    """The dual complex number similar to ``q`` whose imaginary part is not negative.

    This is the form in which to print and compare eigenvalues. Its dual part jumps where the
    standard part becomes real and the dual part does not. There the derivative of its imaginary
    part is NaN, so in a loss prefer ``q.real`` or ``abs(q)``.

    Args:
        q: Dual quaternions of any shape.
        rtol: An imaginary standard part of at most this times the real one counts as zero. The
            default is 16 rounding errors.

    Returns:
        Re q + |Im q| i, as a `DualComplex` of the same shape.

    >>> import dqjax as dq
    >>> dq.standardize(dq.DualQuaternion([1, 0, 3, 4], [2, 7, 0, 5]))
    DualComplex(1 + 5i + (2 + 4i)ε)
    """
    q = convert(q, DualQuaternion)
    rtol = _REAL_WITHIN * float(jnp.finfo(q.dtype).eps) if rtol is None else rtol
    return _standardized(q, rtol)


@direct()
def _standardized(q: DualQuaternion, rtol: float) -> DualComplex:
    scalar, vector = q.standard[..., 0], q.standard[..., 1:]
    real = safe_norm(vector, -1) <= rtol * xp.abs(scalar)
    # A real standard part has the vector 0. Where the dual part is not real it jumps as that vector
    # moves, so there the 0 keeps its tangent, for which `dual_norm` gives NaN.
    noise = _REAL_WITHIN * jnp.finfo(q.dtype).eps * xp.abs(q.dual[..., 0])
    jumps = safe_norm(q.dual[..., 1:], -1) > noise
    zero = xp.where(jumps[..., None], vector - stop_gradient(vector), 0)
    vector = xp.where(real[..., None], zero, vector)
    size, slope = dual_norm(vector, q.dual[..., 1:], (q.ndim,))
    return DualComplex.from_parts(complex_of(scalar, size), complex_of(q.dual[..., 0], slope))


def default_rtol(dtype: DTypeLike) -> float:
    """The tolerance of the yes-or-no tests: 1.5e-8 in float64, 3.5e-4 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.5


@lenient
def is_similar(p: Operand, q: Operand, *, rtol: float | None = None) -> Array:
    """Whether u* p u = q for some unit dual quaternion u, entry by entry.

    Args:
        p, q: Dual quaternions whose shapes broadcast.
        rtol: How far the standard forms may differ, relative to the size of each part. A dual part
            is measured against the standard part too, so that rounding errors compare equal to
            zero. The default is 1.5e-8, or 3.5e-4 in float32.

    Returns:
        A boolean array of the broadcast shape.

    >>> import dqjax as dq
    >>> bool(dq.linalg.is_similar(dq.DualQuaternion([1, 0, 3, 4]), 1 + 5j))
    True
    """
    p, q = (convert(x, DualQuaternion) for x in (p, q))
    if rtol is None:
        rtol = max(default_rtol(p.dtype), default_rtol(q.dtype))
    return _similar(p, q, rtol)


@fused()
def _similar(p: DualQuaternion, q: DualQuaternion, rtol: float) -> Array:
    (p_s, p_d), (q_s, q_d) = part_norms(p, ()), part_norms(q, ())
    gap = standardize(p, rtol=rtol) - standardize(q, rtol=rtol)
    size = jnp.maximum(p_s, q_s)
    dual_size = jnp.maximum(size, jnp.maximum(p_d, q_d))
    return (jnp.abs(gap.standard) <= rtol * size) & (jnp.abs(gap.dual) <= rtol * dual_size)
