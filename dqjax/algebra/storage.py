"""A dual array as a pytree of two parts: building, printing, indexing and reshaping it."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NoReturn, Self, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dqjax.algebra import printing
from dqjax.algebra.indexing import Index, entry_index, normalize_axes
from dqjax.algebra.rings import COMPLEX, Ring
from dqjax.runtime.namespace import is_hosted, xp
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import Waitable

Plain = ArrayLike | Sequence["Plain"]  # a number, an array, or nested lists of them
Shape = int | Sequence[int]

# What a last axis of another length than a quaternion's is likely to mean.
_SHAPE_MENDS = {
    3: ". For a translation use rigid.from_rotation_translation",
    6: ". For a twist use rigid.from_twist",
    8: ". Pass the two parts apart, as x[..., :4] and x[..., 4:]",
}


def _is_numpy(x: object) -> TypeGuard[np.ndarray]:
    """Whether NumPy can prepare it. `jax.numpy` would compile for each new shape."""
    return type(x) is np.ndarray and x.dtype.kind in "biufc"


def _copied(x: np.ndarray, dtype: DTypeLike | None = None) -> Array:
    """`jax.device_put` alone may share memory with an array that its owner goes on to change."""
    if is_hosted():
        return xp.asarray(x, dtype)
    return jax.device_put(np.array(x, dtype, order="C"))


def plain_array(x: object) -> Array:
    """`jax.numpy.asarray`, with errors that say what to do about the library's own objects."""
    if hasattr(x, "todense") and not isinstance(x, Array):
        raise TypeError(f"expected a dense array, got a {type(x).__name__}: call .todense() first")
    if _is_numpy(x):
        return _copied(x)
    try:
        return xp.asarray(x)
    except (TypeError, ValueError):
        nodes = jax.tree.leaves(x, lambda node: isinstance(node, DualArray))
        if isinstance(x, (list, tuple)) and any(isinstance(node, DualArray) for node in nodes):
            raise TypeError("got a list of dual values: join them with dqjax.stack") from None
        raise


def as_sizes(shape: Shape) -> tuple[int, ...]:
    """A shape as a tuple that can be a static argument."""
    sizes: Sequence[Any] = (shape,) if isinstance(shape, (int, np.integer)) else shape
    return tuple(operator.index(x) if isinstance(x, (Array, np.ndarray)) else x for x in sizes)


def _unpacked(sizes: tuple[Any, ...]) -> tuple[int, ...]:
    """The integers of a call written as f(2, 3) or as f((2, 3))."""
    return tuple(sizes[0]) if len(sizes) == 1 and np.ndim(sizes[0]) else sizes


class DualArray(Waitable):
    """Two arrays of one shape over a ring, without arithmetic."""

    __slots__ = ("dual", "standard")
    __array_priority__ = 1000
    __array_ufunc__ = None  # makes NumPy defer to the reflected operators
    ring: ClassVar[Ring]
    standard: Array
    dual: Array

    def __init_subclass__(cls) -> None:
        keys = jax.tree_util.GetAttrKey("standard"), jax.tree_util.GetAttrKey("dual")
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda x: (((keys[0], x.standard), (keys[1], x.dual)), None),
            lambda _, parts: cls.from_parts(*parts),
            lambda x: ((x.standard, x.dual), None),
        )

    @lenient
    def __init__(self, standard: Plain, dual: Plain | None = None) -> None:
        standard = self._checked("standard", standard)
        library = np if isinstance(standard, np.ndarray) else jnp
        dual = library.zeros_like(standard) if dual is None else self._checked("dual", dual)
        try:
            shape = jnp.broadcast_shapes(standard.shape, dual.shape)
        except ValueError:
            raise ValueError(
                f"standard has shape {standard.shape} and dual {dual.shape}: they must broadcast"
            ) from None
        dtype = jnp.result_type(standard, dual, complex if self.ring is COMPLEX else float)
        for name, part in ("standard", standard), ("dual", dual):
            if isinstance(part, np.ndarray):
                part = _copied(np.broadcast_to(part, shape), dtype)
            part = part if part.dtype == dtype else part.astype(dtype)
            part = part if part.shape == shape else jnp.broadcast_to(part, shape)
            object.__setattr__(self, name, part)

    def _checked(self, name: str, part: Plain) -> Array | np.ndarray:
        kind = type(self).__name__
        if isinstance(part, DualArray):
            raise TypeError(f"{kind}: {name} must be a plain array, got a {type(part).__name__}")
        array = part if _is_numpy(part) else plain_array(part)
        if jnp.iscomplexobj(array) and self.ring is not COMPLEX:
            raise TypeError(f"{kind}: {name} must be real, got {array.dtype}")
        if self.ring.tail and array.shape[-1:] != (4,):
            mend = _SHAPE_MENDS.get(array.shape[-1] if array.ndim else 0, "")
            raise ValueError(f"{kind}: {name} must have shape (..., 4), got {array.shape}{mend}")
        return array

    @classmethod
    def from_parts(cls, standard: Any, dual: Any) -> Self:
        """Build without checks: JAX also puts placeholders and axis numbers in the leaves."""
        self = object.__new__(cls)
        object.__setattr__(self, "standard", standard)
        object.__setattr__(self, "dual", dual)
        return self

    @property
    def parts(self) -> tuple[Array, Array]:
        """The standard and the dual part, as a pair of arrays."""
        return self.standard, self.dual

    def map_parts(self, function: Callable[[Array], Array]) -> Self:
        """The value whose parts are ``function`` of each of these."""
        return self.from_parts(function(self.standard), function(self.dual))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __setitem__(self, index: Index, value: object) -> NoReturn:
        raise TypeError(f"{type(self).__name__} is immutable: use x = x.at[index].set(value)")

    def __reduce__(self) -> tuple[type[Self], tuple[Array, Array]]:
        return type(self), (self.standard, self.dual)

    if not TYPE_CHECKING:  # or a type checker would let NumPy's operators take these values

        def __array__(self, *args: object, **kwargs: object) -> NoReturn:
            raise TypeError(
                f"a {type(self).__name__} is two arrays: use .standard and .dual, "
                "or the dqjax function of the same name"
            )

        __float__ = __complex__ = __array__

    def __repr__(self) -> str:
        return printing.represent(type(self).__name__, self.ring, self.standard, self.dual)

    def __format__(self, spec: str) -> str:
        return printing.describe(self.ring, self.standard, self.dual, spec) if spec else repr(self)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in entries, which leaves out a quaternion's axis of 4."""
        return self.standard.shape[: self.ndim]

    @property
    def ndim(self) -> int:
        """The number of axes, without a quaternion's axis of 4."""
        return self.standard.ndim - len(self.ring.tail)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of each part."""
        return self.standard.dtype

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"len() of a 0-d {type(self).__name__}")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    @lenient
    def __getitem__(self, index: Index) -> Self:
        items = entry_index(index, self.ring)
        return self.map_parts(lambda part: plain_array(part)[items])

    @lenient
    def astype(self, dtype: DTypeLike) -> Self:
        """The same values at the precision of ``dtype``."""
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(f"dtype must be a floating type, such as float32; got {dtype}")
        real = jnp.finfo(dtype).dtype
        target = jnp.result_type(real, 1j) if self.ring is COMPLEX else real
        return self.map_parts(lambda part: part.astype(target))

    def reshape(self, *shape: Shape) -> Self:
        """The same entries in a new shape, which counts entries and may hold one -1."""
        sizes = _unpacked(shape)
        return self.map_parts(lambda part: part.reshape((*sizes, *self.ring.tail)))

    def ravel(self) -> Self:
        """The entries as one vector."""
        return self.reshape(self.size)

    def transpose(self, *axes: Shape) -> Self:
        """The axes in the given order, by default reversed, without conjugation."""
        order = normalize_axes(_unpacked(axes) or range(self.ndim)[::-1], self.ndim)
        order += tuple(range(self.ndim, self.standard.ndim))
        return self.map_parts(lambda part: part.transpose(order))

    def swapaxes(self, first: int, second: int) -> Self:
        """Two axes exchanged, without conjugation."""
        (i,), (j,) = normalize_axes(first, self.ndim), normalize_axes(second, self.ndim)
        return self.map_parts(lambda part: part.swapaxes(i, j))

    @property
    def T(self) -> Self:
        """All axes reversed, without conjugation."""
        return self.transpose()

    @property
    def mT(self) -> Self:
        """The last two axes swapped, without conjugation."""
        return self.swapaxes(-1, -2)


A = TypeVar("A", bound=DualArray)


@dataclass(frozen=True)
class Updater(Generic[A]):
    """What ``x.at`` returns. Keyword options are those of JAX's own ``.at``."""

    _array: A
    _promote: Callable[..., tuple[DualArray, ...]]
    _index: Index = ()

    def __getitem__(self, index: Index) -> Updater[A]:
        return replace(self, _index=entry_index(index, self._array.ring))

    @lenient
    def _update(self, method: str, value: DualArray | Plain, options: dict[str, object]) -> A:
        array, value = self._promote(self._array, value)
        if array is not self._array:
            raise TypeError(
                f"cannot put a {type(value).__name__} in a {type(self._array).__name__} array: "
                f"make the array a {type(value).__name__}, or take the value's .real"
            )
        return jax.tree.map(
            lambda part, new: getattr(plain_array(part).at[self._index], method)(new, **options),
            array,
            value if value.dtype == array.dtype else value.astype(array.dtype),
        )

    @lenient
    def get(self, **options: Any) -> A:
        """The indexed entries."""
        return self._array.map_parts(lambda part: plain_array(part).at[self._index].get(**options))

    def set(self, value: DualArray | Plain, **options: object) -> A:
        """A copy with ``value`` at the indexed entries."""
        return self._update("set", value, options)

    def add(self, value: DualArray | Plain, **options: object) -> A:
        """A copy with ``value`` added to the indexed entries."""
        return self._update("add", value, options)

    def subtract(self, value: DualArray | Plain, **options: object) -> A:
        """A copy with ``value`` subtracted from the indexed entries."""
        return self._update("subtract", value, options)

    def multiply(self, value: DualArray | ArrayLike, **options: object) -> A:
        """Multiply from the right. An index that repeats applies one of its factors."""
        return self.set(operator.mul(self.get(), value), **options)

    def divide(self, value: DualArray | ArrayLike, **options: object) -> A:
        """Divide from the right. An index that repeats applies one of its divisors."""
        return self.set(operator.truediv(self.get(), value), **options)
