"""Products of dual values, each given as its standard and its dual part."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.blocks import in_blocks
from dqjax.algebra.quaternion import small_matmul
from dqjax.algebra.rings import QUATERNION, Ring

Parts = tuple[Array, Array]

# Older JAX cannot transpose a loop in a linear map, as derivative rules ask of a product.
_LOOPS_TRANSPOSE = jax.__version_info__ >= (0, 10)


def dual_product(times: Callable[[Array, Array], Array], a: Parts, b: Parts) -> Parts:
    """(a_s + a_d ε)(b_s + b_d ε), for any product of the parts."""
    return times(a[0], b[0]), times(a[0], b[1]) + times(a[1], b[0])


def _small_product(a: Parts, b: Parts) -> Parts:
    # The dual part is the one product [a_d, a_s] [b_s; b_d], so its terms are combined once.
    dual = small_matmul(jnp.concatenate(a[::-1], -2), jnp.concatenate(b, -3))
    return small_matmul(a[0], b[0]), dual


def dual_matmul(ring: Ring, a: Parts, b: Parts) -> Parts:
    """The product of (..., m, n) and (..., n, k) matrices."""
    whole = partial(dual_product, ring.matmul)
    batch = a[0].shape[:-3]
    if ring is not QUATERNION or b[0].shape[:-3] != batch or not _LOOPS_TRANSPOSE:
        return whole(a, b)
    # One form rearranges m n + 4 m k entries, and the other 4 n k.
    m, (n, k) = a[0].shape[-3], b[0].shape[-3:-1]
    return in_blocks(
        lambda a, b: (_small_product if 4 * k > m and 2 * n > m else whole)(a, b),
        whole,
        batch,
        a,
        b,
    )
