"""Code that is chosen, and only then traced, when a program is lowered.

`jax.lax.platform_dependent` traces every branch, and cannot tell that a program is being exported,
where a call to the host is not allowed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from dqjax.runtime.memory import accelerator_memory
from dqjax.runtime.promotion import lenient

Fixed = TypeVar("Fixed")
State = TypeVar("State")


class Destination(NamedTuple):
    """What a program is being lowered for."""

    platform: str
    exported: bool
    memory: int | None = None  # the bytes of an accelerator, if it is at hand


def at_lowering(
    function: Callable[[Destination, Fixed, State], State], fixed: Fixed, state: State
) -> State:
    """``function(destination, fixed, state)``, typed like the state."""
    leaves, tree = jax.tree.flatten((fixed, state))
    results, x64 = jax.tree.structure(state), jax.config.read("jax_enable_x64")

    @lenient
    def flat(destination: Destination, *leaves: jax.Array) -> list[jax.Array]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(function(destination, *jax.tree.unflatten(tree, leaves)))

    return jax.tree.unflatten(
        results, _at_lowering.bind(*leaves, flat=flat, count=len(jax.tree.leaves(state)))
    )


def _lower(platform: str, context: Any, *leaves: Any, flat: Callable[..., Any], count: int) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(partial(flat, _destination(platform, exported)))(context, *leaves)


def _destination(platform: str, exported: bool) -> Destination:
    return Destination(platform, exported, None if exported else accelerator_memory(platform))


def _batch(
    leaves: list[Any], axes: list[int | None], *, flat: Callable[..., Any], count: int
) -> tuple[list[jax.Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    state = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves[-count:], axes[-count:], strict=True)
    ]

    def mapped(destination: Destination, *leaves: jax.Array) -> list[jax.Array]:
        return jax.vmap(partial(flat, destination), [*axes[:-count], *[0] * count])(*leaves)

    return _at_lowering.bind(*leaves[:-count], *state, flat=mapped, count=count), [0] * count


_at_lowering = Primitive("dqjax_at_lowering")
_at_lowering.multiple_results = True
_at_lowering.def_abstract_eval(lambda *types, flat, count: types[-count:])
_at_lowering.def_impl(
    lambda *leaves, flat, count: flat(_destination(jax.default_backend(), False), *leaves)
)
batching.primitive_batchers[_at_lowering] = _batch
mlir.register_lowering(_at_lowering, partial(_lower, "gpu"))
for _platform in "cpu", "tpu":
    mlir.register_lowering(_at_lowering, partial(_lower, _platform), platform=_platform)
