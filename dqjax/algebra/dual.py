"""The three dual types, and the arithmetic that they share."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.derivatives import no_derivative
from dqjax.algebra.indexing import Axis, normalize_axes
from dqjax.algebra.products import dual_matmul, dual_product
from dqjax.algebra.rings import COMPLEX, QUATERNION, REAL, dual_norm
from dqjax.algebra.storage import DualArray, Plain, Updater, plain_array
from dqjax.runtime.backend import xp
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.promotion import compiled, fused, lenient
from dqjax.runtime.records import exportable

D = TypeVar("D", bound="Dual")
_Mixed = TypeVar("_Mixed", covariant=True)

# A type checker cannot see a dtype, so it takes a plain array to be real.
Real = Array | np.ndarray | np.integer | np.floating | int | float
_Test = Callable[["Dual", object], Array]


class _Bound(Protocol[D, _Mixed]):
    """An operator bound to a D. With a complex operand it gives a _Mixed."""

    @overload
    def __call__(self, other: DualQuaternion, /) -> DualQuaternion: ...
    @overload
    def __call__(self, other: D | DualNumber | Real, /) -> D: ...
    @overload
    def __call__(self, other: DualComplex | complex | np.number, /) -> _Mixed: ...  # type: ignore[overload-overlap]
    @overload
    def __call__(self, other: Dual, /) -> Dual: ...


class _Arithmetic(Protocol):
    """An operator method, whose result has the wider of the two types."""

    @overload
    def __get__(
        self, x: DualQuaternion, owner: type, /
    ) -> _Bound[DualQuaternion, DualQuaternion]: ...
    @overload
    def __get__(self, x: DualComplex, owner: type, /) -> _Bound[DualComplex, DualComplex]: ...
    @overload
    def __get__(self, x: DualNumber, owner: type, /) -> _Bound[DualNumber, DualComplex]: ...
    @overload
    def __get__(self, x: D, owner: type, /) -> _Bound[D, Dual]: ...


def _arithmetic(function: Callable[[Dual, Dual], Dual]) -> tuple[_Arithmetic, _Arithmetic]:
    """An operator method and its reflection."""
    return _binary(function), _binary(function, reflected=True)


def _binary(function: Callable[[Dual, Dual], object], reflected: bool = False) -> Any:
    """An operator method that accepts dual values, scalars and arrays, and defers on the rest."""

    @lenient
    def method(self: Dual, other: object) -> object:
        if not isinstance(other, (Dual, Array, np.ndarray, np.number, int, float, complex)):
            return NotImplemented
        return function(*_floating(*map(_operand, (other, self) if reflected else (self, other))))

    return method


def _add(a: Dual, b: Dual) -> Dual:
    return jax.tree.map(operator.add, *promote(a, b))


def _subtract(a: Dual, b: Dual) -> Dual:
    return jax.tree.map(operator.sub, *promote(a, b))


@compiled
def _multiply(a: Dual, b: Dual) -> Dual:
    if isinstance(a, DualNumber):  # dual numbers commute with everything
        a, b = b, a
    if isinstance(b, DualNumber):
        return a.from_parts(*dual_product(lambda x, y: x * a.ring.spread(y), a.parts, b.parts))
    a, b = promote(a, b)
    return a.from_parts(*dual_product(a.ring.multiply, a.parts, b.parts))


@compiled
def _divide(a: Dual, b: Dual) -> Dual:
    # Where both standard parts vanish ε cancels. The paper leaves the dual part of that
    # quotient free; it is 0 here.
    cancels = a.ring.is_zero(a.standard) & b.ring.is_zero(b.standard)

    def cancelled(x: Dual) -> Dual:
        mask = x.ring.spread(cancels)
        return x.from_parts(jnp.where(mask, x.dual, x.standard), jnp.where(mask, 0, x.dual))

    # (a_s + (a_d - a_s b_s⁻¹ b_d)ε) b_s⁻¹, since the dual part of b⁻¹ may be out of range.
    given, a, b = (a, b), cancelled(a), cancelled(b)
    inverse = type(b)(b.ring.inverse(b.standard))
    ratio = a * inverse
    change = ratio * (type(b)(b.dual) * inverse)
    quotient = ratio.from_parts(ratio.standard, ratio.dual - change.standard)
    for x in given:  # such a quotient jumps when either standard part moves
        quotient = jumping(quotient, cancels, x.ring.components(x.standard))
    return quotient


def jumping(y: D, flags: Array, x: Array) -> D:
    """y, whose flagged entries have no derivative in x, which has one more axis than they do."""
    flags, x = y.ring.spread(flags), jnp.expand_dims(x, (-2,) * len(y.ring.tail))
    return y.map_parts(lambda part: no_derivative(part, flags, x, (-1,)))


def _matrix_product(a: D, b: D) -> D:
    return a.from_parts(*dual_matmul(a.ring, a.parts, b.parts))


@compiled
def _matmul(a: Dual, b: Dual) -> Dual:
    a, b = promote(a, b)
    if 0 in (a.ndim, b.ndim) or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul needs shapes (..., m, n) and (..., n, k): {a.shape} @ {b.shape}")
    rows, columns = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    product = on_any_mesh(_matrix_product, rows=True)(rows, columns)
    return product[..., 0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None)]


@compiled
def _inverse(x: D) -> D:
    times, standard = x.ring.multiply, x.ring.inverse(x.standard)
    return x.from_parts(standard, -times(times(standard, x.dual), standard))


@compiled
def _magnitude(x: Dual) -> DualNumber:
    components = x.ring.components
    return DualNumber.from_parts(*dual_norm(components(x.standard), components(x.dual), (x.ndim,)))


@fused()
def _equal(a: Dual, b: Dual) -> Array:
    a, b = promote(a, b)
    same = (a.standard == b.standard) & (a.dual == b.dual)
    return xp.all(same, axis=-1) if a.ring.tail else same


def _ordered(compare: Callable[[Array, Array], Array]) -> Callable[[Dual, Dual | Real], Array]:
    def function(a: Dual, b: Dual) -> Array:
        for x in (a, b):
            if not isinstance(x, DualNumber):
                raise TypeError(
                    f"only dual numbers are ordered, got a {type(x).__name__}: "
                    "compare abs(x) or x.real"
                )
        tied = a.standard == b.standard
        return jnp.where(tied, compare(a.dual, b.dual), compare(a.standard, b.standard))

    return _binary(function)


class Dual(DualArray):
    """An immutable array of values ``standard + dual ε``, where ε² = 0."""

    __slots__ = ()

    def __bool__(self) -> bool:
        return bool(self != 0)

    @property
    def at(self) -> Updater[Self]:
        """Functional updates: ``x.at[i].set(y)``, and likewise add, subtract and get."""
        return Updater(self, promote)

    @property
    def H(self) -> Self:
        """The conjugate transpose of the last two axes; of a vector, its conjugate."""
        return self.conj().mT if self.ndim > 1 else self.conj()

    def sum(self, axis: Axis = None, keepdims: bool = False) -> Self:
        """The sum along one axis or several, by default all; ``keepdims`` leaves them size 1."""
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
        return _inverse(self)

    def __abs__(self) -> DualNumber:
        return _magnitude(self)

    def __neg__(self) -> Self:
        return self.map_parts(operator.neg)

    def __pos__(self) -> Self:
        return self

    @lenient
    def __pow__(self, exponent: ArrayLike) -> Self:
        if isinstance(exponent, (int, np.integer)):
            base = self.inverse() if exponent < 0 else self
            return repeated(operator.mul, base, abs(int(exponent)), self.identity())
        if self.ring is QUATERNION or isinstance(exponent, Dual):
            raise TypeError(
                f"the exponent of a {type(self).__name__} must be "
                f"{'a Python integer' if self.ring is QUATERNION else 'a plain number'}, "
                f"got {type(exponent).__name__}"
                + ("; for part of a pose, use rigid.sclerp" if self.ring is QUATERNION else "")
            )
        power = jax.jvp(lambda x: jnp.asarray(x) ** exponent, (self.standard,), (self.dual,))
        return self.from_parts(*power)

    def identity(self) -> Self:
        """Ones of this type, shape and precision."""
        return type(self)(self.ring.embed(xp.ones(self.shape, self.dtype)))

    __add__, __radd__ = _arithmetic(_add)
    __sub__, __rsub__ = _arithmetic(_subtract)
    __mul__, __rmul__ = _arithmetic(_multiply)
    __truediv__, __rtruediv__ = _arithmetic(_divide)
    __matmul__, __rmatmul__ = _arithmetic(_matmul)
    __eq__: ClassVar[_Test] = _binary(_equal)  # type: ignore[assignment]
    __ne__: ClassVar[_Test] = _binary(lambda a, b: ~_equal(a, b))  # type: ignore[assignment]
    __lt__, __le__ = _ordered(operator.lt), _ordered(operator.le)
    __gt__, __ge__ = _ordered(operator.gt), _ordered(operator.ge)


@exportable
class DualNumber(Dual):
    """An array of dual numbers s + dε, where ε² = 0.

    It is an immutable pytree with the two leaves ``.standard`` and ``.dual``. Indexing, arithmetic
    and ``@`` work as in `jax.numpy`, also with other dual types and plain arrays. Dual numbers are
    ordered by the standard part, then by the dual part.

    Args:
        standard: A real array of any shape.
        dual: An array that broadcasts against ``standard``. None means zero.

    >>> import dqjax as dq
    >>> dq.DualNumber(2, 1) * dq.DualNumber(3, -1)
    DualNumber(6 + 1ε)
    """

    __slots__ = ()
    ring = REAL

    @property
    def imag(self) -> DualNumber:
        """Zeros, as for a real array."""
        return self.map_parts(xp.zeros_like)


@exportable
class DualComplex(Dual):
    """An array of dual complex numbers s + dε, where ε² = 0.

    It is an immutable pytree with the two leaves ``.standard`` and ``.dual``. Indexing, arithmetic
    and ``@`` work as in `jax.numpy`, also with other dual types and plain arrays.

    Args:
        standard: A complex or real array of any shape.
        dual: An array that broadcasts against ``standard``. None means zero.

    >>> import dqjax as dq
    >>> dq.DualComplex(1j, 2) * 1j
    DualComplex(-1 + 0i + (0 + 2i)ε)
    """

    __slots__ = ()
    ring = COMPLEX

    @property
    def imag(self) -> DualNumber:
        """The imaginary component of both parts."""
        return DualNumber.from_parts(self.standard.imag, self.dual.imag)


@exportable
class DualQuaternion(Dual):
    """An array of dual quaternions s + dε, where ε² = 0.

    It is an immutable pytree with the two leaves ``.standard`` and ``.dual``. Indexing, arithmetic
    and ``@`` work as in `jax.numpy`, also with other dual types and plain arrays. ``a / b`` is a
    b⁻¹, and a complex number embeds as w + xi.

    Args:
        standard: A real array (..., 4) in the order w x y z. The result has shape (...).
        dual: An array that broadcasts against ``standard``. None means zero.

    >>> import dqjax as dq
    >>> 1j * dq.DualQuaternion([0, 0, 1, 0], [2, 0, 0, 0])
    DualQuaternion(0 + 0i + 0j + 1k + (0 + 2i + 0j + 0k)ε)
    """

    __slots__ = ()
    ring = QUATERNION


Operand = Dual | Plain


@overload
def as_dual(x: D) -> D: ...
@overload
def as_dual(x: object) -> Dual: ...
def as_dual(x: object) -> Dual:
    """A dual value as it is, and a plain scalar or array with a zero dual part."""
    return x if isinstance(x, Dual) else _floating(_operand(x))[0]


def _operand(x: object) -> Dual:
    if isinstance(x, Dual):
        return x
    array = plain_array(x)
    # Integers stay integers and Python scalars stay weakly typed, so that neither widens
    # a float32 operand.
    return (DualComplex if xp.iscomplexobj(array) else DualNumber).from_parts(
        array, xp.zeros_like(array)
    )


def convert(x: Operand, kind: type[D]) -> D:
    """``x`` embedded in a type at least as wide as its own."""
    x = as_dual(x)
    if isinstance(x, kind):
        return x
    if x.ring.rank > kind.ring.rank:
        raise TypeError(f"a {type(x).__name__} does not fit in a {kind.__name__}")
    return kind.from_parts(kind.ring.embed(x.standard), kind.ring.embed(x.dual))


def promote(*values: Operand) -> tuple[Dual, ...]:
    """The values, all in the widest of their types."""
    duals = _floating(*map(_operand, values))
    kind = type(max(duals, key=lambda x: x.ring.rank))
    return tuple(convert(x, kind) for x in duals)


@lenient
def _floating(*duals: Dual) -> list[Dual]:
    """Integer operands at the precision of the others."""
    if all(jnp.issubdtype(x.dtype, jnp.inexact) for x in duals):
        return list(duals)
    dtype = jnp.result_type(*(x.standard for x in duals), float)
    return [x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(dtype) for x in duals]


def repeated(times: Callable[[D, D], D], base: D, count: int, identity: D) -> D:
    """``base`` to the power ``count``, by squaring."""
    if count < 2:
        return base if count else identity
    half = repeated(times, times(base, base), count // 2, identity)
    return times(half, base) if count % 2 else half
