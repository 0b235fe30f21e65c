"""Matrices known only by a user's product."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import blake2b
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.typing import DTypeLike

from dqjax.algebra.arrays import zeros
from dqjax.algebra.dual import D, Dual, DualComplex, DualNumber, DualQuaternion
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.batches.devices import replicated, replicated_axes, varying
from dqjax.runtime.records import assign, is_concrete, pytree, updated


@dataclass(frozen=True)
class _Program:
    """A traced product. Equal when one function gave one program, so that jit compiles it once."""

    matvec: Callable[[Any], Any]
    n: int
    kind: type[Dual]
    dtype: np.dtype
    text: str
    constants: tuple[bytes, ...]
    replicated: tuple[tuple[str, ...], ...]  # inside shard_map, how each array was typed
    explicit: tuple[str, ...]  # the explicit axes of the mesh on which it was traced
    jaxpr: Any = field(compare=False)
    complexified: bool = False

    def run(self, *arguments: Any) -> list[Array]:
        """The solvers make a mesh's axes automatic, and the program needs them as they were."""
        run = partial(jax.core.eval_jaxpr, self.jaxpr)
        axes = tuple(x for x in jax.sharding.get_abstract_mesh().auto_axes if x in self.explicit)
        if not axes:
            return run(*arguments)
        specs = [x.aval.sharding.spec for x in (*self.jaxpr.constvars, *self.jaxpr.invars)]
        specs = jax.tree.unflatten(jax.tree.structure(arguments), specs)
        return jax.sharding.explicit_axes(run, axes=axes, in_sharding=specs)(*arguments)


def _traced(matvec: Callable[[Any], Any], vector: Callable[[], Dual]) -> tuple[Any, Any]:
    """The product's program and result, for a vector on the same mesh as what it closes over."""

    def trace() -> tuple[Any, Any]:
        on_mesh = not jax.sharding.get_abstract_mesh().empty
        v = varying(vector()) if on_mesh else jax.eval_shape(vector)
        # JAX remembers the trace of a function, with the values that it closed over at the time.
        # By default a GPU rounds float32 factors to three digits, far above any tolerance.
        with jax.default_matmul_precision("highest"):
            return jax.make_jaxpr(lambda v: matvec(v), return_shape=True)(v)

    traced, y = trace()
    meshes = [x.sharding.mesh for x in traced.out_avals if x.sharding.mesh.explicit_axes]
    if not meshes or not jax.sharding.get_abstract_mesh().empty or is_concrete(traced.consts):
        return traced, y
    with jax.sharding.use_abstract_mesh(meshes[0]):
        return trace()


def _constants(jaxpr: Any) -> Iterator[bytes]:
    """The values inside a program, which its text abridges or leaves out."""
    values = [x.val for x in jaxpr.outvars if isinstance(x, Literal)]
    for equation in jaxpr.eqns:
        values += [x.val for x in equation.invars if isinstance(x, Literal)]
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, (Jaxpr, ClosedJaxpr)):
                values += getattr(inner, "consts", [])
                yield from _constants(getattr(inner, "jaxpr", inner))
    for x in values:
        # An array of JAX cannot change, and the program keeps it alive.
        is_large = isinstance(x, Array) and (x.size > 1 or not is_concrete(x))
        yield str(id(x)).encode() if is_large else blake2b(np.asarray(x).tobytes()).digest()


@pytree("_program")
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Operator(LinearMap):
    """The n × n matrix whose product with a vector (n,) is ``matvec(v)``.

    The arrays that ``matvec`` closes over, as they are now, become the leaves of this pytree, so
    gradients reach them. For a batch, build it inside vmap.

    Args:
        matvec: a linear JAX function from and to vectors (n,), with matvec(v * q) = matvec(v) * q.
        n: the order.
        kind: the type of those vectors.
        dtype: their precision.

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
        traced, y = _traced(matvec, lambda: zeros(n, dtype, kind=kind))
        if not (isinstance(y, kind) and y.shape == v.shape and y.dtype == v.dtype):
            got = f"{type(y).__name__} {getattr(y, 'dtype', '')} {getattr(y, 'shape', '')}"
            raise TypeError(
                f"matvec must return what it is given, a {kind.__name__} {v.dtype} {v.shape}; "
                f"got {got}. Set kind and dtype to match the product."
            )
        jaxpr, types = traced.jaxpr, tuple(map(replicated_axes, traced.consts))
        explicit = tuple(traced.out_avals[0].sharding.mesh.explicit_axes)
        program = _Program(
            matvec, n, kind, v.dtype, str(jaxpr), tuple(_constants(jaxpr)), types, explicit, jaxpr
        )
        arrays = [x if isinstance(x, Array) else np.array(x) for x in traced.consts]
        assign(self, _program=program, _arrays=arrays)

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

    @property
    def _pinned(self) -> bool:
        return bool(self._program.explicit)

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
        arrays = list(map(replicated, self._program.replicated, self._arrays))

        def product(x: Dual) -> Dual:
            parts = self._program.run(arrays, *varying((x.standard, x.dual)))
            return self._program.kind.from_parts(*replicated(replicated_axes((self, x)), parts))

        if self._program.complexified:
            return product(v.map_parts(jnp.real)) + 1j * product(v.map_parts(jnp.imag))
        return product(v)
