"""Matrices known only by a user's product."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.arrays import zeros
from dqjax.algebra.dual import D, Dual, DualComplex, DualNumber, DualQuaternion
from dqjax.algebra.records import assign, pytree, updated
from dqjax.operators.protocol import LinearMap


@dataclass(frozen=True)
class _Program:
    """A traced product. Equal when it comes from one function, so that jit compiles it once."""

    matvec: Callable[[Any], Any]
    n: int
    kind: type[Dual]
    dtype: np.dtype
    jaxpr: Any = field(compare=False)
    complexified: bool = False


@pytree("_program")
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Operator(LinearMap):
    """The n × n matrix whose product with a vector (n,) is ``matvec(v)``.

    ``matvec`` is a JAX function from and to values of type ``kind`` at precision ``dtype``.
    It must be linear, with matvec(v * q) = matvec(v) * q. The arrays that it closes over become
    the leaves of this pytree, so gradients reach them; for a batch, build it inside vmap.

    >>> from dqjax import DualNumber
    >>> shift = Operator(lambda v: v[::-1], 2, kind=DualNumber)
    >>> shift @ DualNumber([1.0, 2.0])
    DualNumber([2 + 0ε, 1 + 0ε])
    """

    _program: _Program
    _arrays: list[Array]

    def __init__(
        self,
        matvec: Callable[[D], D],
        n: int,
        *,
        kind: type[Dual] = DualQuaternion,
        dtype: DTypeLike = float,
    ) -> None:
        n = operator.index(n)
        if n < 1:
            raise ValueError(f"n must be at least 1, got {n}")
        v = jax.eval_shape(lambda: zeros(n, dtype, kind=kind))
        traced, y = jax.make_jaxpr(matvec, return_shape=True)(v)
        if not (isinstance(y, kind) and y.shape == v.shape and y.dtype == v.dtype):
            got = f"{type(y).__name__} {getattr(y, 'dtype', '')} {getattr(y, 'shape', '')}"
            raise TypeError(
                f"matvec must return what it is given, a {kind.__name__} {v.dtype} {v.shape}; "
                f"got {got}. Set kind and dtype to match the product."
            )
        program = _Program(matvec, n, kind, v.dtype, traced.jaxpr)
        assign(self, _program=program, _arrays=list(traced.consts))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._program.n, self._program.n

    @property
    def kind(self) -> type[Dual]:
        return DualComplex if self._program.complexified else self._program.kind

    @property
    def dtype(self) -> np.dtype:
        program = self._program
        return jnp.result_type(program.dtype, 1j) if program.complexified else program.dtype

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape}, kind={self.kind.__name__}, dtype={self.dtype})"

    def converted(self, kind: type[Dual], dtype: DTypeLike) -> Operator:
        if (self.kind, kind) != (DualNumber, DualComplex) or jnp.finfo(
            dtype
        ).dtype != self.real_dtype:
            raise TypeError(
                f"this Operator acts on {self.kind.__name__} vectors of {self.real_dtype}, "
                f"got {kind.__name__} of {np.dtype(dtype)}"
            )
        return updated(self, _program=replace(self._program, complexified=True))

    def core_ndims(self) -> list[int]:
        return [jnp.ndim(x) for x in self._arrays]

    def apply(self, v: Dual) -> Dual:
        def product(x: Dual) -> Dual:
            parts = jax.core.eval_jaxpr(self._program.jaxpr, self._arrays, x.standard, x.dual)
            return self._program.kind.from_parts(*parts)

        if self._program.complexified:
            return product(v.map_parts(jnp.real)) + 1j * product(v.map_parts(jnp.imag))
        return product(v)
