"""A call from a program for a CPU to Python, which still lets the program be saved.

JAX's callbacks are objects of one process, so a program that has one cannot be serialised or kept
in the persistent cache. Here the program holds the function itself, pickled, and calls it through
XLA's foreign function interface. The structures are those of `xla/ffi/api/c_api.h`.
"""

import atexit
import ctypes
import functools
import math
import pickle
import threading
import traceback
from collections.abc import Callable
from ctypes import POINTER, Structure, c_char, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

TARGET = "dqjax_callback"
# The structures have been compared with the header of each JAX before this one.
_FIRST_UNCHECKED = 0, 13
_VERSION, _METADATA, _INTERNAL_ERROR = (0, 2), 1, 13


def _structure(**fields: Any) -> Any:
    """Each begins with its size, and with any extension that it has."""
    fields = {"struct_size": c_size_t, "extension": c_void_p, **fields}
    return type("Structure", (Structure,), {"_fields_": list(fields.items())})


class _Text(Structure):
    _fields_ = ("start", c_void_p), ("length", c_size_t)


_Version = _structure(major=c_int, minor=c_int)


class _Metadata(Structure):
    _fields_ = ("struct_size", c_size_t), ("version", _Version), ("traits", c_int)


class _Extension(Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("kind", c_int),
        ("following", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


_Error = _structure(message=c_char_p, code=c_int)
_Api = _structure(
    version=_Version, internal=c_void_p, error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
)
_Buffer = _structure(dtype=c_int, data=c_void_p, rank=c_int64, sizes=POINTER(c_int64))
_Buffers = _structure(count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Texts = _structure(count=c_int64, kinds=c_void_p, names=c_void_p, items=POINTER(POINTER(_Text)))
_Frame = _structure(
    api=POINTER(_Api), context=c_void_p, stage=c_int, given=_Buffers, wanted=_Buffers, texts=_Texts
)

_loaded = functools.lru_cache(256)(pickle.loads)
_in_use = threading.Event()


def _arrays(buffers: Any, dtypes: list[np.dtype]) -> list[np.ndarray]:
    """Views of XLA's memory, which is theirs only during the call."""
    arrays = []
    for pointer, dtype in zip(buffers.items[: buffers.count], dtypes, strict=True):
        shape = pointer.contents.sizes[: pointer.contents.rank]
        size = math.prod(shape) * dtype.itemsize
        memory: Any = (c_char * size).from_address(pointer.contents.data) if size else bytearray()
        arrays.append(np.frombuffer(memory, dtype).reshape(shape))
    return arrays


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handle(pointer: Any) -> int | None:
    frame = pointer.contents
    if frame.extension and (asked := _Extension.from_address(frame.extension)).kind == _METADATA:
        metadata = asked.metadata.contents
        metadata.version, metadata.traits = _Version(ctypes.sizeof(_Version), None, *_VERSION), 0
        return None
    try:
        _in_use.set()
        text = frame.texts.items[0].contents
        function, tree, given, wanted = _loaded(ctypes.string_at(text.start, text.length))
        results = function(*tree.unflatten(x.copy() for x in _arrays(frame.given, given)))
        for place, x in zip(_arrays(frame.wanted, wanted), jax.tree.leaves(results), strict=True):
            np.copyto(place, x, "unsafe")
    except BaseException:  # ctypes would drop it, and the program would go on with no results
        message = traceback.format_exc().encode(errors="replace")
        return frame.api.contents.error(
            _Error(ctypes.sizeof(_Error), None, message, _INTERNAL_ERROR)
        )
    return None


@atexit.register
def _finish() -> None:
    """A program left running would call a Python that is gone. A device runs them in order."""
    for device in jax.local_devices(backend="cpu") if _in_use.is_set() else ():
        x = jax.device_put(np.ones((32, 32), np.float32), device)  # a smaller one jumps the queue
        (x @ x).block_until_ready()


def _register() -> bool:
    """At import, since a saved program may run in a process that has traced nothing."""
    if jax.__version_info__ >= _FIRST_UNCHECKED:
        return False
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_handle))  # XLA keeps its address for ever
    try:
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(_handle), platform="cpu")
    except jax.errors.JaxRuntimeError:  # the module was loaded before
        return False
    return True


AVAILABLE = _register()


def foreign_call(
    function: Callable[..., object], types: Any, arguments: tuple[object, ...], vmap_method: str
) -> Callable[..., Any] | None:
    """A function of such arguments for a program to call, or None if there can be none."""
    (given, tree), (wanted, results) = jax.tree.flatten(arguments), jax.tree.flatten(types)
    if not AVAILABLE:
        return None
    dtypes = ([jax.typeof(x).dtype for x in given], [np.dtype(x.dtype) for x in wanted])
    try:
        text = pickle.dumps((function, tree, *dtypes))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    _in_use.set()
    call = jax.ffi.ffi_call(TARGET, wanted, vmap_method=vmap_method)
    return lambda *arguments: jax.tree.unflatten(
        results, call(*jax.tree.leaves(arguments), function=text)
    )
