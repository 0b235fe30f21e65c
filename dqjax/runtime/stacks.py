"""`jax.vmap` for NumPy: a method written for one small matrix, run on many at once.

On a small matrix NumPy's time goes to its calls and not to arithmetic. A `Stack` looks like one
member's array and holds those of all, so the members share each call. It has only the operations
that the dense methods use, and any other raises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Result = TypeVar("Result")

_FEWEST = 3  # a call on a stack costs about as much as this many on plain arrays
_ALL = slice(None)
_WIDER = [(_ALL, *(None,) * count) for count in range(8)]  # new axes, after that of the members
# The members that the running code is for, in ascending order. A branch narrows them.
_present: ContextVar[Any] = ContextVar("present")


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Any:
    """The mixin's own goes by way of NumPy's dispatch, which takes longer than the arithmetic."""

    def apply(a: Stack, b: Any) -> Stack:
        present = _present.get()
        x = a._part if a._present is present else a.array
        if type(b) is Stack:
            y = b._part if b._present is present else b.array
            if a.ndim != b.ndim:
                ndim = max(a.ndim, b.ndim)
                x, y = x[_WIDER[ndim - a.ndim]], y[_WIDER[ndim - b.ndim]]
        else:
            y, more = b, getattr(b, "ndim", 0) - a.ndim
            x = x[_WIDER[more]] if more > 0 else x
        return Stack(ufunc(y, x) if reflected else ufunc(x, y), present)

    return apply


class Stack(NDArrayOperatorsMixin):
    """An array for each member that was present when it was made."""

    __slots__ = "_array", "_members", "_part", "_present", "ndim"

    def __init__(self, array: np.ndarray, present: np.ndarray | None = None) -> None:
        self._array = self._part = array
        self._members = self._present = _present.get() if present is None else present
        self.ndim = array.ndim - 1

    @property
    def array(self) -> np.ndarray:
        """Those of the members that are present now, along a first axis."""
        if (present := _present.get()) is not self._present:
            places = _ALL if present is self._members else self._members.searchsorted(present)
            self._present, self._part = present, self._array[places]
        return self._part

    @property
    def dtype(self) -> np.dtype:
        return self._array.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape[1:]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> Any:
        """As in JAX, ``x += y`` makes a new array."""
        if method != "__call__":
            return NotImplemented
        if len(operands) == 1:
            return Stack(ufunc(self.array))
        return _matmul(*operands) if ufunc is np.matmul else Stack(ufunc(*_aligned(operands)))

    __add__, __sub__, __mul__ = map(_operator, (np.add, np.subtract, np.multiply))
    __truediv__, __and__, __or__ = map(_operator, (np.divide, np.bitwise_and, np.bitwise_or))
    __lt__, __le__, __gt__ = map(_operator, (np.less, np.less_equal, np.greater))
    __eq__, __ne__, __ge__ = map(_operator, (np.equal, np.not_equal, np.greater_equal))
    __rmul__, __rtruediv__ = (_operator(f, reflected=True) for f in (np.multiply, np.divide))

    def __invert__(self) -> Stack:
        return Stack(~self.array)

    def __matmul__(self, other: Any) -> Stack:
        return _matmul(self, other)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        return _RULES[function](*arguments, **keywords) if function in _RULES else NotImplemented

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("this value differs from member to member")

    __bool__ = __array__

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Stack]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Stack:
        """By slices and integers, or by one array after whole slices."""
        if type(key) is not tuple:
            if type(key) not in _ARRAYS:
                return Stack(self.array[:, key])
            key = (key,)
        if _ARRAYS.isdisjoint(map(type, key)):
            return Stack(self.array[(_ALL, *key)])
        *before, last = key
        if not all(isinstance(x, slice) and x == _ALL for x in before):
            raise TypeError("a stack takes an array as an index only after whole slices")
        if not isinstance(last, Stack):
            return Stack(self.array[(_ALL, *key)])
        member = np.arange(len(self.array)).reshape(-1, *(1,) * last.ndim)
        taken = self.array[(member, *before, last.array)]  # NumPy puts the index's axes first
        axes = np.arange(1, 1 + last.ndim)
        return Stack(np.moveaxis(taken, axes, axes + len(before)) if before else taken)

    def __setitem__(self, index: int, row: Any) -> None:
        self.array[:, index] = _spread(row)

    @property
    def real(self) -> Stack:
        return Stack(self.array.real)

    @property
    def imag(self) -> Stack:
        return Stack(self.array.imag)

    @property
    def T(self) -> Stack:
        return Stack(self.array.transpose(0, *range(self.ndim, 0, -1)))

    def conj(self) -> Stack:
        return Stack(self.array.conj())

    def astype(self, dtype: Any, order: Any = "K", copy: bool = True) -> Stack:
        return Stack(self.array.astype(dtype, order, copy=copy))

    def view(self, dtype: Any) -> Stack:
        return Stack(self.array.view(dtype))

    def reshape(self, *sizes: Any) -> Stack:
        shape = sizes[0] if sizes and isinstance(sizes[0], tuple) else sizes
        return Stack(self.array.reshape(len(self.array), *shape))

    def ravel(self) -> Stack:
        return self.reshape(math.prod(self.shape))

    def _reduced(self, ufunc: np.ufunc, axis: int | None, keepdims: bool) -> Stack:
        axes = tuple(range(1, self.ndim + 1)) if axis is None else _after(axis)
        return Stack(ufunc.reduce(self.array, axes, keepdims=keepdims))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Stack:
        return self._reduced(np.add, axis, keepdims)

    def max(self, axis: int | None = None, keepdims: bool = False) -> Stack:
        return self._reduced(np.maximum, axis, keepdims)

    def min(self, axis: int | None = None, keepdims: bool = False) -> Stack:
        return self._reduced(np.minimum, axis, keepdims)

    def any(self, axis: int | None = None, keepdims: bool = False) -> Stack:
        return self._reduced(np.logical_or, axis, keepdims)

    def all(self, axis: int | None = None, keepdims: bool = False) -> Stack:
        return self._reduced(np.logical_and, axis, keepdims)


_ARRAYS = {Stack, np.ndarray}


def _after(axis: int) -> int:
    return axis + (axis >= 0)


def _spread(x: Any) -> np.ndarray:
    """What each member has, of a stack or of an array that they share."""
    return x.array if type(x) is Stack else np.asarray(x)[None].repeat(len(_present.get()), 0)


def _aligned(operands: Sequence[Any]) -> list[Any]:
    """The operands as arrays that broadcast as each member's would."""
    ndim, arrays = 0, []
    for x in operands:
        if (own := getattr(x, "ndim", 0)) > ndim:
            ndim = own
    for x in operands:
        if type(x) is Stack:
            x = x.array if x.ndim == ndim else x.array[_WIDER[ndim - x.ndim]]
        arrays.append(x)
    return arrays


def _matmul(a: Any, b: Any) -> Stack:
    if max(a.ndim, b.ndim) > 2:
        if min(a.ndim, b.ndim) < 2:
            raise TypeError("a stack multiplies a vector only by a vector or a matrix")
        return Stack(np.matmul(*_aligned((a, b))))
    left, right = a.array if type(a) is Stack else a, b.array if type(b) is Stack else b
    if a.ndim == b.ndim == 2:
        return Stack(left @ right)
    product = np.matmul(
        left[..., None, :] if a.ndim == 1 else left, right[..., None] if b.ndim == 1 else right
    )
    return Stack(product.squeeze((-2,) * (a.ndim == 1) + (-1,) * (b.ndim == 1)))


def _axis(x: Any, axis: int | None) -> int:
    if axis is None and x.ndim != 1:
        raise TypeError("a stack of anything but vectors needs an axis")
    return _after(axis or 0)


def _diag(x: Any, k: int = 0) -> Any:
    zero = np.zeros(abs(k), x.dtype)
    line = np.concatenate([zero, x] if k > 0 else [x, zero])
    return np.where(np.eye(len(line), k=k, dtype=bool), line, 0)


def _entrywise(function: Callable[..., Any]) -> Callable[..., Stack]:
    return lambda *operands, **keywords: Stack(function(*_aligned(operands), **keywords))


def _along(function: Callable[..., Any]) -> Callable[..., Stack]:
    """For a function of an array, one more argument and an axis."""
    return lambda x, how, axis=None: Stack(function(_spread(x), how, _axis(x, axis)))


def _joining(function: Callable[..., Any]) -> Callable[..., Stack]:
    return lambda arrays, axis=0: Stack(function(list(map(_spread, arrays)), _after(axis)))


_RULES: dict[Callable[..., Any], Callable[..., Any]] = {
    np.ndim: lambda x: x.ndim,
    np.shape: lambda x: x.shape,
    np.all: Stack.all,
    np.any: Stack.any,
    **{f: _entrywise(f) for f in (np.where, np.clip, np.nan_to_num)},
    **{f: _entrywise(f) for f in (np.ones_like, np.zeros_like)},
    np.diff: lambda x: Stack(np.diff(x.array)),
    np.triu: lambda x, k=0: Stack(np.triu(x.array, k)),
    np.diag: _diag,
    np.diagonal: lambda x: Stack(x.array.diagonal(0, 1, 2)),
    np.reshape: Stack.reshape,
    np.broadcast_to: lambda x, size: x + np.zeros(size, x.dtype),
    np.squeeze: lambda x, axis: Stack(x.array.squeeze(_after(axis))),
    np.swapaxes: lambda x, a, b: Stack(x.array.swapaxes(_after(a), _after(b))),
    np.moveaxis: lambda x, a, b: Stack(np.moveaxis(x.array, _after(a), _after(b))),
    np.repeat: _along(np.repeat),
    np.roll: _along(np.roll),
    np.concatenate: _joining(np.concatenate),
    np.stack: _joining(np.stack),
    np.argmax: lambda x, axis=None: Stack(x.array.argmax(_axis(x, axis))),
    np.argsort: lambda x, stable=False: Stack(np.argsort(x.array, stable=True)),
    np.take_along_axis: lambda x, i, axis: _along(np.take_along_axis)(x, _spread(i), axis),
    np.linalg.eigh: lambda x: tuple(map(Stack, np.linalg.eigh(x.array))),
}


def _among(members: np.ndarray, function: Callable[[], Any]) -> Any:
    """The arrays of what the function gives for these members."""
    token = _present.set(members)
    try:
        return jax.tree.map(_spread, function())
    finally:
        _present.reset(token)


def stacked(function: Callable[[Any], Result], arguments: Any) -> Result:
    """The function of each member, where every array has the members on its first axis."""
    members = np.arange(len(jax.tree.leaves(arguments)[0]))
    return _among(members, lambda: singly_if_few(function, jax.tree.map(Stack, arguments)))


def singly_if_few(function: Callable[..., Result], *arguments: Any) -> Result:
    """A function that closes over no stack. A few members are quicker on their plain arrays."""
    if (members := _present.get(None)) is None or len(members) >= _FEWEST:
        return function(*arguments)
    own = [
        jax.tree.map(lambda x, i=i: x.array[i, ...] if isinstance(x, Stack) else x, arguments)
        for i in range(len(members))
    ]
    token = _present.set(None)
    try:
        results = [function(*member) for member in own]
    finally:
        _present.reset(token)
    return jax.tree.map(lambda *x: Stack(np.stack(x)), *results)


def narrowed(flag: Stack, function: Callable[[Result], Result], state: Result) -> Result:
    """``function(state)`` for the members that have the flag, and ``state`` for the others."""
    chosen = np.flatnonzero(flag.array)
    if len(chosen) in (0, len(flag.array)):
        return function(state) if len(chosen) else state

    def merged(old: Any, new: np.ndarray) -> Stack:
        array = _spread(old).astype(np.result_type(_spread(old), new), "C")
        array[chosen] = new
        return Stack(array)

    return jax.tree.map(merged, state, _among(_present.get()[chosen], lambda: function(state)))


def for_any(flag: Any) -> bool:
    return bool(flag.array.any() if isinstance(flag, Stack) else flag)


def making(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function such as `numpy.zeros`, whose array each member may then index or write to."""
    if _present.get(None) is None:
        return function
    return lambda *arguments, **keywords: Stack(_spread(function(*arguments, **keywords)))


def each(function: Callable[..., Result], *arguments: Any) -> Result:
    """A function that knows nothing of stacks, such as LAPACK's, for the members in turn."""
    leaves, tree = jax.tree.flatten(arguments)
    if not any(isinstance(x, Stack) for x in leaves):
        return function(*arguments)
    members = zip(*map(_spread, leaves), strict=True)
    results = [function(*jax.tree.unflatten(tree, member)) for member in members]
    return jax.tree.map(lambda *x: Stack(np.stack(x)), *results)
