"""Dual values as text."""

from __future__ import annotations

import jax
import numpy as np
from jax.typing import ArrayLike

from dqjax.algebra.rings import COMPLEX, Ring

_MOST_ENTRIES = 36  # an entry takes a line, and more than these would not fit on a screen


def _terms(ring: Ring, entry: np.ndarray, spec: str) -> str:
    components = [entry.real, entry.imag] if ring is COMPLEX else np.atleast_1d(entry)
    units = ("", "i", "j", "k")
    terms = (f"{float(x):z{spec}}{unit}" for x, unit in zip(components, units, strict=False))
    return " + ".join(terms)


def describe(ring: Ring, standard: ArrayLike, dual: ArrayLike, spec: str, prefix: str = "") -> str:
    """Entries written as ``a + (b)ε``, laid out and abridged as NumPy does."""
    standard, dual = np.asarray(standard), np.asarray(dual)
    shape = standard.shape[: standard.ndim - len(ring.tail)]

    def entry(position: np.integer) -> str:
        index = np.unravel_index(position, shape)
        first, second = _terms(ring, standard[index], spec), _terms(ring, dual[index], spec)
        text = f"{first} + ({second})ε" if ring.rank else f"{first} + {second}ε"
        return text.replace("+ -", "- ")

    positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return np.array2string(
        positions, formatter={"int": entry}, separator=", ", prefix=prefix, threshold=_MOST_ENTRIES
    )


def represent(name: str, ring: Ring, standard: jax.Array, dual: jax.Array) -> str:
    """The repr, which falls back to the raw leaves when they hold no numbers."""
    concrete = all(
        isinstance(part, np.ndarray)
        or (isinstance(part, jax.Array) and not isinstance(part, jax.core.Tracer))
        for part in (standard, dual)
    )
    if not concrete or (ring.tail and standard.shape[-1:] != ring.tail):
        return f"{name}(standard={standard!r}, dual={dual!r})"
    digits = 6 if standard.dtype.itemsize <= 4 * (1 + (standard.dtype.kind == "c")) else 9
    return f"{name}({describe(ring, standard, dual, f'.{digits}g', name + '(')})"
