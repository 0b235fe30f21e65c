"""Products of dual values, each given as its standard and its dual part.

A sum of products of quaternion matrices is a primitive, so that it sees the axes that `jax.vmap`
adds and takes a large batch in blocks. With `custom_vmap` it could not be transposed.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from dqjax.algebra.quaternion import conjugate, matmul, matmul_by_components
from dqjax.algebra.rings import QUATERNION, Ring
from dqjax.runtime.batches.blocks import in_blocks
from dqjax.runtime.batches.meshes import on_one_device
from dqjax.runtime.promotion import lenient

T = TypeVar("T", bound=Any)
_Operand = tuple[Array, Array]


def dual_product(times: Callable[[T, T], T], a: tuple[T, T], b: tuple[T, T]) -> tuple[T, T]:
    """(a_s + a_d ε)(b_s + b_d ε), for any product of the parts."""
    return times(a[0], b[0]), times(a[0], b[1]) + times(a[1], b[0])


def dual_matmul(ring: Ring, a: _Operand, b: _Operand) -> _Operand:
    """The product of (..., m, n) and (..., n, k) matrices."""
    if ring is not QUATERNION or a[0].shape[:-3] != b[0].shape[:-3] or not on_one_device():
        return dual_product(ring.matmul, a, b)
    dtype = jnp.result_type(*a, *b)
    a_s, a_d, b_s, b_d = (x.astype(dtype) for x in (*a, *b))
    return _products.bind(a_s, b_s), _products.bind(a_s, b_d, a_d, b_s)


def _pairs(factors: Sequence[T]) -> list[tuple[T, T]]:
    return list(zip(factors[0::2], factors[1::2], strict=True))


def _on_whole(*factors: Array) -> Array:
    return reduce(operator.add, (matmul(a, b) for a, b in _pairs(factors)))


def _on_block(*factors: Array) -> Array:
    # One form rearranges m n + 4 m k entries, and the other 4 n k.
    m, (n, k) = factors[0].shape[-3], factors[1].shape[-3:-1]
    if 4 * k <= m or 2 * n <= m:
        return _on_whole(*factors)
    # The sum is the one product [a1, a2] [b1; b2], so its terms are combined once.
    return matmul_by_components(
        jnp.concatenate(factors[0::2], -2), jnp.concatenate(factors[1::2], -3)
    )


@lenient
def _evaluate(*factors: Array) -> Array:
    """a1 b1 + a2 b2 + …, for factors a1, b1, a2, b2, … with the same leading axes."""
    return in_blocks(_on_block, _on_whole, factors[0].shape[:-3], *factors)


def _jvp(factors: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    terms: list[Array] = []
    for (a, b), (da, db) in zip(_pairs(factors), _pairs(tangents), strict=True):
        terms += () if isinstance(da, ad.Zero) else (da, b)
        terms += () if isinstance(db, ad.Zero) else (a, db)
    return _products.bind(*factors), _products.bind(*terms)


def _transpose(cotangent: Any, *factors: Any) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(factors)

    def times(a: Array, b: Array) -> Array:
        return _products.bind(a, b)

    def H(x: Array) -> Array:
        return conjugate(jnp.swapaxes(x, -2, -3))

    results = []
    for a, b in _pairs(factors):
        results.append(times(cotangent, H(b)) if ad.is_undefined_primal(a) else None)
        results.append(times(H(a), cotangent) if ad.is_undefined_primal(b) else None)
    return results


@lenient
def _batch(factors: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    """A factor that the batch shares is worked on once, so its term stays out of the blocks."""
    gathered, terms = [], []
    for (a, b), (i, j) in zip(_pairs(factors), _pairs(axes), strict=True):
        if i is not None and j is not None:
            gathered += [jnp.moveaxis(a, i, 0), jnp.moveaxis(b, j, 0)]
        else:
            terms.append(matmul(a, b) if i is j else jax.vmap(matmul, (i, j))(a, b))
    return reduce(operator.add, terms + ([_products.bind(*gathered)] if gathered else [])), 0


_products = Primitive("dqjax_quaternion_products")
_products.def_impl(_evaluate)
_products.def_abstract_eval(lambda a, b, *_: a.update(shape=(*a.shape[:-2], *b.shape[-2:])))
ad.primitive_jvps[_products] = _jvp
ad.primitive_transposes[_products] = _transpose
batching.primitive_batchers[_products] = _batch
mlir.register_lowering(_products, mlir.lower_fun(_evaluate, multiple_results=False))
