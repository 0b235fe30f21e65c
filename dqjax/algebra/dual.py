"""The three dual types, and the arithmetic that they share."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra import printing
from dqjax.algebra.indexing import Updater, entry_index, normalize_axes
from dqjax.algebra.records import Waitable, exportable
from dqjax.algebra.rings import COMPLEX, QUATERNION, REAL, Ring

Axis = int | Sequence[int] | None


def _binary(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    """An operator method that accepts dual values, scalars and arrays, and defers on the rest."""

    def method(self: Dual, other: Any) -> Any:
        if not isinstance(other, (Dual, Array, np.ndarray, np.number, int, float, complex)):
            return NotImplemented
        return function(*_floating(*map(_operand, (other, self) if reflected else (self, other))))

    return method


def _add(a: Dual, b: Dual) -> Dual:
    return jax.tree.map(operator.add, *promote(a, b))


def _subtract(a: Dual, b: Dual) -> Dual:
    return jax.tree.map(operator.sub, *promote(a, b))


def _product(kind: type[D], times: Callable[[Array, Array], Array], a: Dual, b: Dual) -> D:
    dual = times(a.standard, b.dual) + times(a.dual, b.standard)
    return kind.from_parts(times(a.standard, b.standard), dual)


def _multiply(a: Dual, b: Dual) -> Dual:
    if isinstance(a, DualNumber):  # dual numbers commute with everything
        a, b = b, a
    if isinstance(b, DualNumber):
        return _product(type(a), lambda x, y: x * a.ring.spread(y), a, b)
    a, b = promote(a, b)
    return _product(type(a), a.ring.multiply, a, b)


def _divide(a: Dual, b: Dual) -> Dual:
    # Where both standard parts vanish ε cancels. The paper leaves the dual part of that
    # quotient free; it is 0 here.
    cancels = a.ring.is_zero(a.standard) & b.ring.is_zero(b.standard)

    def cancelled(x: Dual) -> Dual:
        mask = x.ring.spread(cancels)
        return x.from_parts(jnp.where(mask, x.dual, x.standard), jnp.where(mask, 0, x.dual))

    return _multiply(cancelled(a), cancelled(b).inverse())


def _matmul(a: Dual, b: Dual) -> Dual:
    a, b = promote(a, b)
    if 0 in (a.ndim, b.ndim) or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul needs shapes (..., m, n) and (..., n, k): {a.shape} @ {b.shape}")
    rows, columns = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    product = _product(type(a), a.ring.matmul, rows, columns)
    return product[..., 0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None)]


def _equal(a: Dual, b: Dual) -> Array:
    a, b = promote(a, b)
    same = (a.standard == b.standard) & (a.dual == b.dual)
    return jnp.all(same, axis=-1) if a.ring.tail else same


def _ordered(compare: Callable[[Array, Array], Array]) -> Callable[..., Any]:
    def function(a: Dual, b: Dual) -> Array:
        for x in (a, b):
            if not isinstance(x, DualNumber):
                raise TypeError(f"only dual numbers are ordered, got a {type(x).__name__}")
        tied = a.standard == b.standard
        return jnp.where(tied, compare(a.dual, b.dual), compare(a.standard, b.standard))

    return _binary(function)


class Dual(Waitable):
    """An immutable array of values ``standard + dual ε``, where ε² = 0."""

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

    def __init__(self, standard: Any, dual: Any = None) -> None:
        standard = self._checked("standard", standard)
        dual = jnp.zeros_like(standard) if dual is None else self._checked("dual", dual)
        try:
            shape = jnp.broadcast_shapes(standard.shape, dual.shape)
        except ValueError:
            raise ValueError(
                f"standard has shape {standard.shape} and dual {dual.shape}: they must broadcast"
            ) from None
        dtype = jnp.result_type(standard, dual, complex if self.ring is COMPLEX else float)
        for name, part in ("standard", standard), ("dual", dual):
            part = part if part.dtype == dtype else part.astype(dtype)
            part = part if part.shape == shape else jnp.broadcast_to(part, shape)
            object.__setattr__(self, name, part)

    def _checked(self, name: str, part: Any) -> Array:
        kind = type(self).__name__
        if isinstance(part, Dual):
            raise TypeError(f"{kind}: {name} must be a plain array, got a {type(part).__name__}")
        array = jnp.asarray(part)
        if jnp.iscomplexobj(array) and self.ring is not COMPLEX:
            raise TypeError(f"{kind}: {name} must be real, got {array.dtype}")
        if self.ring.tail and array.shape[-1:] != (4,):
            raise ValueError(f"{kind}: {name} must have shape (..., 4), got {array.shape}")
        return array

    @classmethod
    def from_parts(cls, standard: Any, dual: Any) -> Self:
        """Build without checks: JAX also puts placeholders and axis numbers in the leaves."""
        self = object.__new__(cls)
        object.__setattr__(self, "standard", standard)
        object.__setattr__(self, "dual", dual)
        return self

    def map_parts(self, function: Callable[[Array], Array]) -> Self:
        return self.from_parts(function(self.standard), function(self.dual))

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        raise TypeError(f"{type(self).__name__} is immutable: use x = x.at[index].set(value)")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.standard, self.dual)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} is two arrays: use .standard and .dual")

    def __bool__(self) -> bool:
        return bool(self != 0)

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
        return self.standard.ndim - len(self.ring.tail)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.standard.dtype

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"len() of a 0-d {type(self).__name__}")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        index = entry_index(index, self.ring)
        return self.map_parts(lambda part: jnp.asarray(part)[index])

    @property
    def at(self) -> Updater:
        """Functional updates: ``x.at[i].set(y)``, and likewise add, subtract and get."""
        return Updater(self, promote)

    def astype(self, dtype: DTypeLike) -> Self:
        """The same values at the precision of ``dtype``."""
        real = jnp.finfo(dtype).dtype
        target = jnp.result_type(real, 1j) if self.ring is COMPLEX else real
        return self.map_parts(lambda part: part.astype(target))

    def reshape(self, *shape: Any) -> Self:
        sizes = shape[0] if len(shape) == 1 and np.ndim(shape[0]) else shape
        return self.map_parts(lambda part: part.reshape((*sizes, *self.ring.tail)))

    def ravel(self) -> Self:
        return self.reshape(self.size)

    def transpose(self, *axes: Any) -> Self:
        order = axes[0] if len(axes) == 1 and np.ndim(axes[0]) else axes
        order = normalize_axes(order or range(self.ndim)[::-1], self.ndim)
        order += tuple(range(self.ndim, self.standard.ndim))
        return self.map_parts(lambda part: part.transpose(order))

    def swapaxes(self, first: int, second: int) -> Self:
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

    @property
    def H(self) -> Self:
        """The conjugate transpose of the last two axes; of a vector, its conjugate."""
        return self.conj().mT if self.ndim > 1 else self.conj()

    def sum(self, axis: Axis = None, keepdims: bool = False) -> Self:
        axes = normalize_axes(axis, self.ndim)
        return self.map_parts(lambda part: part.sum(axes, keepdims=keepdims))

    def conj(self) -> Self:
        """The conjugate of both parts."""
        return self.map_parts(self.ring.conjugate)

    @property
    def real(self) -> DualNumber:
        """The scalar component of both parts."""
        components = self.ring.components
        return DualNumber.from_parts(
            components(self.standard)[..., 0], components(self.dual)[..., 0]
        )

    def inverse(self) -> Self:
        """The entrywise inverse; not finite where the standard part is zero."""
        ring = self.ring
        standard = ring.inverse(self.standard)
        return self.from_parts(
            standard, -ring.multiply(ring.multiply(standard, self.dual), standard)
        )

    def __abs__(self) -> DualNumber:
        from dqjax.algebra.norms import magnitude  # norms builds on this module

        return magnitude(self)

    def __neg__(self) -> Self:
        return self.map_parts(operator.neg)

    def __pos__(self) -> Self:
        return self

    def __pow__(self, exponent: Any) -> Self:
        if isinstance(exponent, (int, np.integer)):
            base = self.inverse() if exponent < 0 else self
            return repeated(_multiply, base, abs(int(exponent)), self.identity())
        if self.ring is QUATERNION or isinstance(exponent, Dual):
            raise TypeError(
                f"the exponent of a {type(self).__name__} must be "
                f"{'a Python integer' if self.ring is QUATERNION else 'a plain number'}, "
                f"got {type(exponent).__name__}"
            )
        return self.from_parts(*jax.jvp(lambda x: x**exponent, (self.standard,), (self.dual,)))

    def identity(self) -> Self:
        return type(self)(self.ring.embed(jnp.ones(self.shape, self.dtype)))

    __add__, __radd__ = _binary(_add), _binary(_add, True)
    __sub__, __rsub__ = _binary(_subtract), _binary(_subtract, True)
    __mul__, __rmul__ = _binary(_multiply), _binary(_multiply, True)
    __truediv__, __rtruediv__ = _binary(_divide), _binary(_divide, True)
    __matmul__, __rmatmul__ = _binary(_matmul), _binary(_matmul, True)
    __eq__, __ne__ = _binary(_equal), _binary(lambda a, b: ~_equal(a, b))
    __lt__, __le__ = _ordered(operator.lt), _ordered(operator.le)
    __gt__, __ge__ = _ordered(operator.gt), _ordered(operator.ge)


D = TypeVar("D", bound=Dual)


@exportable
class DualNumber(Dual):
    """Dual numbers, from two real arrays; ``dual=None`` means zero.

    They are ordered by the standard part, then by the dual part.

    >>> DualNumber(2.0, 1.0) * DualNumber(3.0, -1.0)
    DualNumber(6 + 1ε)
    """

    __slots__ = ()
    ring = REAL


@exportable
class DualComplex(Dual):
    """Dual complex numbers, from two complex arrays; ``dual=None`` means zero.

    >>> DualComplex(1j, 2) * 1j
    DualComplex(-1 + 0i + (0 + 2i)ε)
    """

    __slots__ = ()
    ring = COMPLEX


@exportable
class DualQuaternion(Dual):
    """Dual quaternions, from two real arrays (..., 4) in the order w x y z.

    ``dual=None`` means zero, ``a / b`` is a b⁻¹, and a complex number embeds as w + xi.

    >>> 1j * DualQuaternion([0, 0, 1, 0], [2, 0, 0, 0])
    DualQuaternion(0 + 0i + 0j + 1k + (0 + 2i + 0j + 0k)ε)
    """

    __slots__ = ()
    ring = QUATERNION


def as_dual(x: Any) -> Dual:
    """A dual value as it is, and a plain scalar or array with a zero dual part."""
    return _floating(_operand(x))[0]


def _operand(x: Any) -> Dual:
    if isinstance(x, Dual):
        return x
    array = jnp.asarray(x)
    # Integers stay integers and Python scalars stay weakly typed, so that neither widens
    # a float32 operand.
    return (DualComplex if jnp.iscomplexobj(array) else DualNumber).from_parts(
        array, jnp.zeros_like(array)
    )


def convert(x: Any, kind: type[D]) -> D:
    """``x`` embedded in a type at least as wide as its own."""
    x = as_dual(x)
    if isinstance(x, kind):
        return x
    if x.ring.rank > kind.ring.rank:
        raise TypeError(f"a {type(x).__name__} does not fit in a {kind.__name__}")
    return kind.from_parts(kind.ring.embed(x.standard), kind.ring.embed(x.dual))


def promote(*values: Any) -> tuple[Dual, ...]:
    """The values, all in the widest of their types."""
    duals = _floating(*map(_operand, values))
    kind = type(max(duals, key=lambda x: x.ring.rank))
    return tuple(convert(x, kind) for x in duals)


def _floating(*duals: Dual) -> list[Dual]:
    """Integer operands at the precision of the others."""
    dtype = jnp.result_type(*(x.standard for x in duals), float)
    return [x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(dtype) for x in duals]


def repeated(times: Callable[[Any, Any], Any], base: D, count: int, identity: D) -> D:
    """``base`` to the power ``count``, by squaring."""
    if count < 2:
        return base if count else identity
    half = repeated(times, times(base, base), count // 2, identity)
    return times(half, base) if count % 2 else half
