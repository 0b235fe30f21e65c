"""How fast the formation control law converges, from the spectrum of the Laplacian.

On a balanced graph with formation x, diag(x) L diag(conj x) is the real Laplacian of the gains,
so the two have one spectrum. That matrix is block triangular, with a block for each strongly
connected set of nodes. Taking the blocks one by one keeps chains of followers exact, although
they make the whole matrix defective.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.graphs import numpy_arcs
from dqjax.graphs.balance import check_balance
from dqjax.graphs.connectivity import adjacency
from dqjax.graphs.dense_rate import dense_rate
from dqjax.graphs.graph import Graph
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.routes import (
    MOST_DENSE_NODES,
    each_graph,
    in_chunks,
    nan_derivative,
    runs_in_jax,
    without_derivatives,
)
from dqjax.operators.structure import balancing
from dqjax.runtime.direct import with_numpy
from dqjax.runtime.memory import capacity
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import Waitable, is_concrete, record

_DENSE_LIMIT = 1000
# Where degrees differ by more than this factor, rounding at the largest would blur the slowest
# mode.
_GRADED = 1e3
_LOPSIDED = np.log(1e4)  # a scaling that spans less is left to the balancing of the dense block
_MATRICES = 8  # of order n, that `dense_rate` holds at once


@record
@dataclass(frozen=True, eq=False, repr=False)
class FormationRate(Waitable):
    """The result of `formation_rate`. Batch axes lead in every field.

    Attributes:
        rate: the error falls like exp(-rate · time). It is 0 without a directed spanning tree,
            infinite for a single node, and NaN if an arc is invalid.
        has_spanning_tree: whether some node can be reached along the arcs from every other.
        balanced: as from `check_balance`. If not, there is no formation for the error to reach
            0 at, and ``rate`` is that of a balanced graph with the same arcs and gains.
        leaders: flags (n,) on the nodes of each strongly connected set that no arc leaves. Their
            starting poses decide where the formation ends up.
    """

    rate: Array
    has_spanning_tree: Array
    balanced: Array
    leaders: Array

    def __repr__(self) -> str:
        if not (is_concrete(self) and isinstance(self.rate, (Array, np.ndarray))):
            return f"FormationRate(rate={self.rate!r})"
        rate = np.array2string(
            np.asarray(self.rate), formatter={"float": "{:.6g}".format}, threshold=36
        )
        notes = [f"rate {rate}"]
        for holds, fault in (
            (self.has_spanning_tree, "no directed spanning tree, so the agents cannot all agree"),
            (self.balanced, "not balanced, so the error levels off above 0"),
        ):
            fails = ~np.asarray(holds)
            if fails.any():
                notes.append(f"{fails.sum()} of {fails.size}: " * (fails.ndim > 0) + fault)
        return f"FormationRate({'; '.join(notes)})"


def formation_rate(graph: Graph) -> FormationRate:
    """The rate at which `simulate_formation` converges, and whether it can.

    The rate is the smallest real part among the Laplacian's eigenvalues, once the zero that
    moves the whole formation is left out.

    Args:
        graph: one graph, or a batch. The weights may have any signs. Arcs of gain 0 are absent,
            and nodes that `Graph.pad` added do not count.

    Returns:
        A `FormationRate` with ``rate``, ``has_spanning_tree`` and ``balanced``, each of the batch's
        shape, and ``leaders`` (..., n). A graph with an invalid arc has the rate NaN.

    Traced or batched graphs of up to 256 nodes are solved in pure JAX, and others by SciPy. For a
    strongly connected set of over 1000 nodes, SciPy examines only the 4 to 16 slowest modes.

    The rate has a first derivative by the gains, which takes time n³. Where several eigenvalues
    share the smallest real part, it is the derivative of their mean.

    >>> import dqjax as dq
    >>> from dataclasses import replace
    >>> ring = dq.random.cycle(jax.random.key(0), 4)
    >>> formation_rate(ring)
    FormationRate(rate 1)
    >>> slope = jax.grad(lambda gain: formation_rate(replace(ring, gain=gain)).rate)
    >>> slope(jnp.ones(4)).round(3).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    numpy_arcs.check_graph(graph)
    constant = without_derivatives(graph)
    if is_concrete(graph.gain):
        rate, has_spanning_tree, leaders = _rates(constant)
    else:
        rate, *flags = _rates_by_gain(graph.gain, constant)
        has_spanning_tree, leaders = (x > 0 for x in flags)
    return FormationRate(rate, has_spanning_tree, check_balance(constant).balanced, leaders)


def _rates(graph: Graph) -> list[Array]:
    """The rate, whether there is a spanning tree, and the leaders."""
    if runs_in_jax(graph):
        return _rates_in_jax(graph, False)
    results = [((), numpy_arcs.real_dtype(graph)), ((), bool), ((graph.num_nodes,), bool)]
    return numpy_arcs.on_host("formation_rate", _rate_by_scipy, results, graph)


@partial(jax.jit, static_argnums=1)
@lenient
def _rates_in_jax(graph: Graph, with_gradient: bool) -> list[Array]:
    return each_graph(in_chunks(partial(dense_rate, with_gradient), _MATRICES), graph)


@jax.custom_jvp
def _rates_by_gain(gain: Array, graph: Graph) -> list[Array]:
    """`_rates` of a graph that has no derivatives, as a function of its gains.

    The flags are floats, because a boolean's tangent cannot be made inside `jax.shard_map`.
    """
    return [x.astype(numpy_arcs.real_dtype(graph)) for x in _rates(graph)]


@_rates_by_gain.defjvp
@lenient
def _(primals: tuple[Array, Graph], tangents: tuple[Array, Graph]) -> tuple[list[Array], list[Any]]:
    gain, graph = primals
    if 16 * _MATRICES * graph.num_nodes**2 > capacity():
        raise MemoryError(
            "the derivative of formation_rate holds dense matrices, and those of "
            f"{graph.num_nodes:,} nodes do not fit in memory"
        )
    *found, gradient = _rates_in_jax(graph, True)
    found = found if graph.num_nodes <= MOST_DENSE_NODES else _rates(graph)
    rate, *flags = (x.astype(gradient.dtype) for x in found)
    unknown = nan_derivative(jnp.ones((), bool), 0 * gain)  # or a second derivative would be 0
    change = jnp.sum((gradient + unknown) * tangents[0], -1)
    return [rate + unknown.sum(-1), *flags], [change, *map(jnp.zeros_like, flags)]


def _rate_by_scipy(given: Arcs) -> tuple[Any, ...]:
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.csgraph import connected_components

    n, arcs = given.unpadded, given.select(given.valid & (given.source != given.target))
    source, target = arcs.source, arcs.target
    count, labels = connected_components(adjacency(n, source, target), connection="strong")
    closed = np.ones(count, bool)
    closed[labels[source[labels[source] != labels[target]]]] = False
    leaders, has_spanning_tree = np.pad(closed[labels], (0, given.n - n)), closed.sum() == 1
    if not (has_spanning_tree and given.valid.all()):
        return 0 if given.valid.all() else np.nan, has_spanning_tree, leaders

    degree, sizes = np.bincount(source, arcs.gain, n).astype(float), np.bincount(labels)
    rate = degree[((sizes == 1) & ~closed)[labels]].min(initial=np.inf)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(sizes)
    L = (diags_array(degree) - csr_array((arcs.gain, (source, target)), (n, n)))[order][:, order]
    for label in np.flatnonzero(sizes > 1):
        block = slice(ends[label] - sizes[label], ends[label])
        values = _lowest_eigenvalues(_evened(L[block, block]))
        if closed[label]:
            values = np.delete(values, np.argmin(np.abs(values)))
        rate = min(rate, values.real.min())
    return rate, has_spanning_tree, leaders


def _evened(L: Any) -> Any:
    """A similar block, in which the two-way arcs of a spanning tree weigh the same both ways.

    A platoon with unequal forward and backward gains needs a scaling that grows exponentially
    along it, which balancing by sweeps does not reach. Here it is found in logarithms.
    """
    from scipy.sparse.csgraph import breadth_first_order

    sizes = abs(L)
    order, parent = breadth_first_order(sizes, 0, directed=False)
    if len(order) < 3:
        return L
    nodes, above = order[1:], parent[order[1:]]
    steps = np.nan_to_num(np.log(sizes[nodes, above] / sizes[above, nodes]) / 2, False, 0, 0, 0)
    logs = np.zeros(L.shape[0])
    for node, over, step in zip(nodes.tolist(), above.tolist(), steps.tolist(), strict=True):
        logs[node] = logs[over] + step
    if np.ptp(logs) < _LOPSIDED:
        return L
    scaled = L.tocoo(copy=True)
    scaled.data *= np.exp(logs[scaled.col] - logs[scaled.row])
    return scaled.tocsr() if np.abs(scaled.data).sum() < sizes.sum() else L


def _eigenvalues(L: np.ndarray) -> np.ndarray:
    """Those of a block, with the smallest accurate beside their own size."""
    degree = np.abs(np.diagonal(L))
    least, most = degree[degree > 0].min(initial=np.inf), degree.max()
    if most <= _GRADED * least or L.diagonal().min() <= 0:
        # One weak arc in a cycle makes it as ill-conditioned as a chain, until it is balanced.
        d = with_numpy(balancing, np.abs(L - np.diag(np.diagonal(L))))
        return np.linalg.eigvals(L * (d / d[:, None]))
    # Elimination does not mind the scales of rows, and an inverse has the small end at its top.
    large, scale = np.linalg.eigvals(L), 1 / degree[:, None]
    inverse = np.linalg.solve((L + least * np.eye(len(L))) * scale, np.diagflat(scale))
    large, inverted = large[np.abs(large) > (least * most) ** 0.5], np.linalg.eigvals(inverse)
    return np.append(
        large, 1 / inverted[np.argsort(-np.abs(inverted))[: len(L) - len(large)]] - least
    )


def _lowest_eigenvalues(L: Any) -> np.ndarray:
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    n = L.shape[0]
    if n <= _DENSE_LIMIT:
        return _eigenvalues(L.toarray())
    start, scale = np.random.default_rng(0).normal(size=n), np.abs(L.diagonal()).max()
    options = {"v0": start, "return_eigenvectors": False}
    # Products alone do for well-connected graphs, which are the ones whose factors would fill.
    # The shift keeps the eigenvalue 0 within reach of ARPACK's relative tolerance.
    shifted = L + scale * eye_array(n)
    try:
        return eigs(shifted, 4, which="SR", ncv=60, tol=1e-10, maxiter=60, **options) - scale
    except ArpackNoConvergence:
        return eigs(L.tocsc(), 16, sigma=-1e-10 * scale, **options)
