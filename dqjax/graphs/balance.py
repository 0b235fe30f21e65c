"""Whether some formation has all the relative poses that a graph asks for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.quaternion import multiply
from dqjax.graphs import numpy_arcs
from dqjax.graphs.arrays import on_device, real_array
from dqjax.graphs.dense_forest import (
    closed_cycle,
    closed_lengths,
    dense_forest,
    forest_rotations,
    forest_translations,
)
from dqjax.graphs.forest import (
    Forest,
    cycle_lengths,
    cycle_sums,
    cycle_through,
    forest_poses,
    spanning_forest,
)
from dqjax.graphs.graph import Graph
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.routes import each_graph, in_chunks, inner, masked_arcs, runs_in_jax
from dqjax.runtime.promotion import compiled
from dqjax.runtime.records import Waitable, is_concrete, record

A = TypeVar("A", Array, np.ndarray)

_SHOWN = 10  # nodes of a cycle in a repr


@record
@dataclass(frozen=True, eq=False, repr=False)
class Balance(Waitable):
    """The result of `check_balance`. Batch axes lead in every field.

    Attributes:
        balanced: whether every arc's defect is within the tolerance.
        defect: (m,) the norm of both parts of conj(x_i) x_j ∓ weight at the formation, with the
            sign that fits the rotation. It is 0 for an absent arc, and NaN for a weight that is
            no pose.
        formation: unit poses (n,) that meet the arcs of a spanning forest, and so all the arcs
            if the graph is balanced. The first node of each component is at the identity.
    """

    balanced: Array
    defect: Array
    formation: DualQuaternion
    _cycle: Array

    @property
    def cycle(self) -> Array:
        """The nodes of the cycle with the worst offending arc, in order; empty if there is none.

        That arc leads from the first node to the second, and the others may point either way.
        When traced or batched the shape must be fixed: it is (..., n), filled up with -1.
        """
        if not is_concrete(self._cycle) or self._cycle.ndim > 1:
            return self._cycle
        nodes = np.asarray(self._cycle)
        return on_device(nodes[nodes >= 0])

    def __repr__(self) -> str:
        if not (is_concrete(self) and isinstance(self.defect, (Array, np.ndarray))):
            return f"Balance(balanced={self.balanced!r}, defect={self.defect!r})"
        balanced, defect = np.asarray(self.balanced), np.asarray(self.defect)
        if balanced.ndim:
            return f"Balance({balanced.sum()} of {balanced.size} graphs balanced)"
        if np.isnan(defect).any():
            return f"Balance(not balanced: arc {np.isnan(defect).argmax()} holds no valid pose)"
        if balanced:
            return f"Balance(balanced: largest defect {defect.max(initial=0):.2e})"
        nodes = np.asarray(self.cycle).tolist()
        shown = nodes if len(nodes) <= _SHOWN else [*nodes[:6], "…", *nodes[-2:]]
        return (
            f"Balance(not balanced: largest defect {defect.max():.2e} on arc {defect.argmax()}; "
            f"the {len(nodes)}-cycle {' → '.join(map(str, shown + nodes[:1]))} does not close)"
        )


class Leeway(NamedTuple):
    """How far each arc (m,) may be from the truth, such as by the digits that a file has."""

    angle: np.ndarray
    distance: np.ndarray


class _Outcome(NamedTuple):
    """The fields of a `Balance` for one graph."""

    balanced: bool
    defect: np.ndarray
    standard: np.ndarray
    dual: np.ndarray
    cycle: np.ndarray


def check_balance(graph: Graph, *, tol: ArrayLike | None = None) -> Balance:
    """Whether there are poses x with conj(x_i) x_j = ±weight on every arc (i, j).

    The weights are normalised and composed along a spanning forest. Each remaining arc closes one
    cycle, and its defect is that cycle's failure to close.

    Args:
        graph: one graph, or a batch. Arcs of gain 0 are absent.
        tol: an absolute bound on the defects, which broadcasts with the batch. The default allows
            for rounding error alone: it follows the dtype and the length of each cycle, and for
            translations the formation's size. Weights taken from poses far from the origin, for
            that size, carry more error and need ``tol``.

    Returns:
        A `Balance` with the flag ``balanced``, the ``defect`` (..., m) of each arc, the
        ``formation`` (..., n) and the worst ``cycle``. A graph with an invalid arc is not balanced.

    Traced or batched graphs of up to 256 nodes are checked in pure JAX, and others by SciPy in
    time linear in the arcs. There is no derivative.

    >>> from dqjax import rigid
    >>> steps = rigid.from_rotation_translation([1, 0, 0, 0], [[1, 0, 0], [0, 1, 0], [1, 2, 0]])
    >>> result = check_balance(Graph(3, [0, 1, 0], [1, 2, 2], steps))
    >>> result.defect.tolist(), result.cycle.tolist()
    ([0.0, 0.5, 0.0], [1, 2, 0])
    """
    numpy_arcs.check_graph(graph)
    if tol is not None and is_concrete(tol) and not np.all(np.asarray(tol) >= 0):
        raise ValueError(f"tol must be a number >= 0, got {tol}")
    bound = None if tol is None else real_array("tol", tol, jnp.result_type(float))
    if runs_in_jax(graph, (bound, 0)):
        return _balance_in_jax(graph, bound)
    return balance_within(graph, tol=bound)


@jax.custom_jvp
@compiled
def _balance_in_jax(graph: Graph, tol: Array | None) -> Balance:
    return each_graph(in_chunks(_check_in_jax, matrices=2), graph, (tol, 0))


@_balance_in_jax.defjvp
def _(primals: object, tangents: object) -> NoReturn:
    raise numpy_arcs.no_derivative("check_balance")


def _check_in_jax(graph: Graph, tol: Array | None) -> Balance:
    arcs, real = masked_arcs(graph), numpy_arcs.real_dtype(graph)
    source, target, forest = arcs.source, arcs.target, dense_forest(arcs)
    q = forest_rotations(arcs, forest)
    t = forest_translations(arcs, forest, q)
    # Both parts of the defect are turned by x_i, which keeps their norms and saves products.
    first, second = q[source], q[target]
    wanted = multiply(first, arcs.rotation)
    second *= jnp.where(inner(second, wanted) < 0, -1, 1)[:, None]
    dual = multiply(t[target] - t[source], second)
    dual -= multiply(first, multiply(arcs.translation, arcs.rotation))
    turn, shift = (jnp.sqrt(inner(x, x)) for x in (second - wanted, dual / 2))
    size = jnp.where(arcs.present, jnp.hypot(turn, shift), 0)
    if tol is None:
        extent = jnp.sqrt(inner(t, t).max())
        error = jnp.maximum(turn, jnp.where(shift == 0, 0, shift / extent))
        growth = _growth(closed_lengths(forest, source, target).astype(size.dtype))
        within = error <= float(jnp.finfo(real).eps + jnp.finfo(size.dtype).eps) * growth
    else:
        within = size <= tol
    offends = arcs.present & ~within
    worst = jnp.argmax(jnp.where(offends, size, -1))
    return Balance(
        ~jnp.any(offends | arcs.invalid),
        jnp.where(arcs.invalid, jnp.nan, size)[: graph.num_arcs].astype(real),
        DualQuaternion.from_parts(q.astype(real), (multiply(t, q) / 2).astype(real)),
        jnp.where(offends.any(), closed_cycle(forest, source[worst], target[worst]), -1),
    )


def balance_within(
    graph: Graph, *, tol: Array | None = None, leeway: Leeway | None = None
) -> Balance:
    """`check_balance` by SciPy. Without ``tol``, a cycle may be off by its arcs' leeway too."""
    n, m, real = graph.num_nodes, graph.num_arcs, numpy_arcs.real_dtype(graph)
    balanced, defect, standard, dual, cycle = numpy_arcs.each_graph(
        "check_balance",
        partial(_check, m, float(jnp.finfo(real).eps), leeway),
        [((), bool), ((m,), real), ((n, 4), real), ((n, 4), real), ((n,), np.int32)],
        graph,
        (tol, 0),
    )
    return Balance(balanced, defect, DualQuaternion.from_parts(standard, dual), cycle)


def _check(
    m: int, eps: float, leeway: Leeway | None, given: Arcs, tol: np.ndarray | None
) -> _Outcome:
    arcs = given.select(given.valid)
    forest = spanning_forest(arcs)
    q, t = forest_poses(arcs, forest)
    turn, shift = _misfit(arcs, q, t)
    size, extent = np.hypot(turn, shift), np.sqrt(numpy_arcs.dot(t, t).max())
    if tol is not None:
        offends = ~(size <= tol)
    else:
        offends = _beyond_rounding(arcs, forest, extent, turn, shift, eps)
        if leeway is not None and offends.any():
            turns, shifts = _allowed(arcs, forest, extent, offends, leeway)
            offends[offends] = ~((turn[offends] <= turns) & (shift[offends] <= shifts))
    defect, cycle = np.zeros(m), np.full(arcs.n, -1)
    defect[given.index] = np.nan
    defect[arcs.index] = size
    if offends.any():
        worst = np.argmax(np.where(offends, size, -1))
        nodes = cycle_through(forest, arcs.source[worst], arcs.target[worst])
        cycle[: len(nodes)] = nodes
    balanced = bool(given.valid.all() and not offends.any())
    return _Outcome(balanced, defect, q, numpy_arcs.dual_part(q, t), cycle)


def _allowed(
    arcs: Arcs, forest: Forest, extent: float, chosen: np.ndarray, leeway: Leeway
) -> tuple[np.ndarray, np.ndarray]:
    """The most that the leeway round each chosen arc's cycle can add to the parts of its defect."""
    lengths = np.sqrt(numpy_arcs.dot(arcs.translation, arcs.translation))
    angle, distance, perimeter = (
        cycle_sums(arcs, forest, chosen, values)
        for values in (leeway.angle[arcs.index], leeway.distance[arcs.index], lengths)
    )
    # A turn swings the rest of the cycle, and shows again in the dual part of the arc itself.
    lever = np.minimum(perimeter / 2, 2 * extent) + lengths[chosen]
    return angle / 2, (distance + angle * lever) / 2


def _misfit(arcs: Arcs, q: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The norms of the two parts of conj(x_i) x_j ∓ weight."""
    inverse = numpy_arcs.conjugate(q[arcs.source])
    seen = numpy_arcs.multiply(inverse, q[arcs.target])
    seen[numpy_arcs.dot(seen, arcs.rotation) < 0] *= -1
    offset = numpy_arcs.rotate(inverse, t[arcs.target] - t[arcs.source])
    standard = seen - arcs.rotation
    dual = numpy_arcs.dual_part(seen, offset) - numpy_arcs.dual_part(
        arcs.rotation, arcs.translation
    )
    return np.sqrt(numpy_arcs.dot(standard, standard)), np.sqrt(numpy_arcs.dot(dual, dual))


def _growth(length: A) -> A:
    """Rounding errors along a path: a random walk, and a drift when all arcs round alike."""
    return 8 * length**0.5 + length / 2


def _beyond_rounding(
    arcs: Arcs, forest: Forest, extent: float, turn: np.ndarray, shift: np.ndarray, eps: float
) -> np.ndarray:
    # An error in a rotation moves positions in proportion to the size of the formation.
    error = np.maximum(turn, np.where(shift == 0, 0, shift / extent))
    # The composition here rounds all the way from the root, the weights only round the cycle.
    length = forest.depth[arcs.source] + forest.depth[arcs.target] + 1
    error -= np.finfo(float).eps * _growth(length)
    doubtful = (error > eps * _growth(np.minimum(length, 2))) & (error <= eps * _growth(length))
    if doubtful.any():
        length[doubtful] = cycle_lengths(forest, arcs.source[doubtful], arcs.target[doubtful])
    return ~(error <= eps * _growth(length))
