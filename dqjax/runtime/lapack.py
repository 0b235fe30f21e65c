"""Calls to LAPACK that cannot wait for each other.

Given a batch on a CPU, JAX blocks a thread of XLA's pool until other threads have done the work.
Two such calls side by side on two cores wait for ever. So a CPU gets one matrix at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from dqjax.runtime.batches.blocks import mapped_axes, over_leading_axes
from dqjax.runtime.batches.meshes import in_shares, mesh_of, varying_like
from dqjax.runtime.namespace import HIGHEST, is_hosted
from dqjax.runtime.promotion import lenient

R = TypeVar("R")
_Solve = Callable[[Any, Array], Array]


def one_by_one(function: Callable[..., R]) -> Callable[..., R]:
    """A call to LAPACK for one matrix, which under `jax.vmap` on a CPU takes the batch in turn.

    The function must not close over traced values. The result has no reverse derivative.
    """
    single = custom_vmap(lenient(lambda *args: function(*args)))  # with no keywords

    @single.def_vmap
    @lenient
    def mapped(size: int, batched: list[Any], *args: Any) -> tuple[R, Any]:
        result = lax.platform_dependent(
            *args,
            cpu=partial(_in_turn, single, size, jax.tree.leaves(batched)),
            default=jax.vmap(function, mapped_axes(batched)),
        )
        return result, jax.tree.map(lambda _: True, result)

    return single


def _in_turn(function: Callable[..., R], size: int, batched: list[bool], *args: Any) -> R:
    """A loop over the leaves that are batched. On a mesh each device loops over its own share."""
    leaves, tree = jax.tree.flatten(args)
    own = {i: x for i, x in enumerate(leaves) if batched[i]}
    shared = {i: x for i, x in enumerate(leaves) if not batched[i]}

    def loop(own: dict[int, Array], shared: dict[int, Array]) -> R:
        def call(element: dict[int, Array]) -> R:
            return function(*jax.tree.unflatten(tree, jax.tree.leaves(element | shared)))

        return lax.map(call, own)

    mesh = mesh_of(own)
    return (loop if mesh is None else partial(_divided, loop, mesh))(own, shared)


def _divided(loop: Callable[..., R], mesh: AbstractMesh, own: Any, shared: Any) -> R:
    """`in_shares`, wherever `jax.shard_map` is allowed.

    A `jax.vmap` over an explicit axis keeps that axis from it. Then, and under a further
    `jax.vmap`, every device runs this whole loop.
    """

    def gathered(own: Any, shared: Any) -> R:
        whole = NamedSharding(mesh, PartitionSpec())
        return loop(lax.with_sharding_constraint(own, whole), shared)

    @custom_vmap
    def divided(own: Any, shared: Any) -> R:
        return in_shares(loop, mesh, own, shared)

    @divided.def_vmap
    def mapped(_: int, batched: list[Any], *args: Any) -> tuple[R, Any]:
        result = jax.vmap(gathered, mapped_axes(batched))(*args)
        return result, jax.tree.map(lambda _: True, result)

    try:
        return divided(own, shared)
    except ValueError:
        return gathered(own, shared)


def _substitution(*passes: dict[str, bool]) -> _Solve:
    """Triangular solves with one array, one after another, for any leading axes."""

    @one_by_one
    def solve(a: Array, b: Array) -> Array:
        for options in passes:
            b = lax.linalg.triangular_solve(a, b, left_side=True, **options)
        return b

    single = custom_vmap(solve)

    @single.def_vmap
    def mapped(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
        if batched[0]:
            return jax.vmap(solve, mapped_axes(batched))(a, b), True
        n, k = b.shape[1:]  # the right sides of one matrix are more columns
        x = single(a, b.swapaxes(0, 1).reshape(n, size * k))
        return x.reshape(n, size, k).swapaxes(0, 1), True

    def broadcasting(a: Array, b: Array) -> Array:
        if a.shape[:-2] == b.shape[:-2]:
            return over_leading_axes(single, a.shape[:-2], a, b)
        return jnp.vectorize(single, signature="(n,n),(n,k)->(n,k)")(a, b)

    return lenient(broadcasting)


_LOWER, _UNIT, _TRANSPOSED = {"lower": True}, {"unit_diagonal": True}, {"transpose_a": True}
_by_lower, _by_lower_transposed = _substitution(_LOWER), _substitution(_LOWER | _TRANSPOSED)
_by_lu = _substitution(_LOWER | _UNIT, {})
_by_lu_transposed = _substitution(_TRANSPOSED, _LOWER | _UNIT | _TRANSPOSED)
_lu = one_by_one(lambda a: tuple(lax.linalg.lu(a)))


def _linear_solve(a: Array, b: Array, factors: Any, solve: _Solve, transposed: _Solve) -> Array:
    """``solve(factors, b)``, with the derivatives of a⁻¹ b."""
    batch = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    b = varying_like(jnp.broadcast_to(b, (*batch, *b.shape[-2:])), a)
    a, factors = jax.tree.map(lambda x: varying_like(x, b), (a, factors))
    return lax.custom_linear_solve(
        lenient(lambda x: jnp.matmul(a, x, precision=HIGHEST)),
        b,
        lambda _, b: solve(factors, b),
        lambda _, b: transposed(factors, b),
    )


def solve_lower(a: Array, b: Array) -> Array:
    """a⁻¹ b, for real or complex (..., n, n) and (..., n, k), where a is lower triangular."""
    return _linear_solve(a, b, a, _by_lower, _by_lower_transposed)


def routine(name: str, matrix: Array) -> Any:
    """SciPy's wrapper of LAPACK for the matrix's dtype."""
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, (matrix,))


class LU:
    """The LU factorisation of real or complex matrices (..., n, n), with partial pivoting.

    NumPy takes one matrix, and factorises its transpose, which costs LAPACK no copy.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        if is_hosted():
            self.triangles, self.swaps, _ = routine("getrf", matrix)(matrix.T)
            return
        factors = over_leading_axes(_lu, matrix.shape[:-2], lax.stop_gradient(matrix))
        self.triangles, self.swaps, self._order = factors

    def solve(self, b: Array) -> Array:
        """matrix⁻¹ b for b (..., n, k), which has derivatives in both."""
        factors = self.triangles, self._order
        return _linear_solve(self.matrix, b, factors, _divided_by_lu, _divided_by_transpose)

    def divide(self, b: Array, adjoint: bool = False) -> Array:
        """The vector x with M x = b, or with M* x = b, for one matrix M. It has no derivative."""
        if is_hosted():
            getrs = partial(routine("getrs", self.triangles), self.triangles, self.swaps)
            return getrs(b.conj())[0].conj() if adjoint else getrs(b, 1)[0]
        factors = self.triangles, self._order
        if adjoint:
            return _divided_by_transpose(factors, b.conj()[:, None])[:, 0].conj()
        return _divided_by_lu(factors, b[:, None])[:, 0]


def _rows(x: Array, index: Array) -> Array:
    index = jnp.expand_dims(index, (*range(x.ndim - index.ndim - 1), -1))
    return jnp.take_along_axis(x, index, -2, mode="promise_in_bounds")


def _divided_by_lu(factors: tuple[Array, Array], b: Array) -> Array:
    return _by_lu(factors[0], _rows(b, factors[1]))


def _divided_by_transpose(factors: tuple[Array, Array], b: Array) -> Array:
    triangles, order = factors
    index = jnp.arange(order.shape[-1], dtype=order.dtype)
    back = jnp.where(order[..., None, :] == index[:, None], index, 0).max(-1)  # quicker than a sort
    return _rows(_by_lu_transposed(triangles, b), back)
