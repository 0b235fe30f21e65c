"""How fast the formation control law converges, from the spectrum of the Laplacian.

On a balanced graph with formation x, diag(x) L diag(conj x) is the real Laplacian of the gains,
so the two have one spectrum. That matrix is block triangular, with a block for each strongly
connected set of nodes. Taking the blocks one by one keeps chains of followers exact, although
they make the whole matrix defective.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.storage import Plain
from dqjax.graphs import numpy_arcs
from dqjax.graphs.balance import check_balance
from dqjax.graphs.dense_rate import gradient_by_numpy, rate_in_jax
from dqjax.graphs.graph import Graph
from dqjax.graphs.leaders import all_leaders, checked_fixed, grounded
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.routes import (
    each_graph,
    in_chunks,
    nan_derivative,
    runs_in_jax,
    without_derivatives,
)
from dqjax.graphs.sparse_rate import rate_by_blocks
from dqjax.runtime.memory import capacity
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import Waitable, is_concrete, record

_MATRICES = 8  # of order n, that squaring holds at once
_UNSURE = (
    "the rate is NaN, because the slowest mode could not be found for sure: it is too close to a "
    "defective eigenvalue, or too small or too crowded for the sparse solver. Let the gains differ "
    "by a few percent, or read the rate from the error of simulate_formation."
)


@record
@dataclass(frozen=True, eq=False, repr=False)
class FormationRate(Waitable):
    """The result of `formation_rate`. Batch axes lead in every field.

    Attributes:
        rate: the error falls like exp(-rate · time). It is 0 without a directed spanning tree,
            infinite for a single node, and NaN if an arc is invalid or the slowest mode is not
            sure. Only a negative gain can make it negative.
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
            (~np.isnan(self.rate), "an arc is invalid, or the slowest mode is not sure"),
            (self.balanced, "not balanced, so the error levels off above 0"),
        ):
            fails = ~np.asarray(holds)
            if fails.any():
                notes.append(f"{fails.sum()} of {fails.size}: " * (fails.ndim > 0) + fault)
        return f"FormationRate({'; '.join(notes)})"


def formation_rate(graph: Graph, *, fixed: Plain | None = None) -> FormationRate:
    """The rate at which `simulate_formation` converges, and whether it can.

    The rate is the smallest real part among the Laplacian's eigenvalues, once the zero that
    moves the whole formation is left out.

    Args:
        graph: one graph, or a batch. The weights may have any signs. Arcs of gain 0 are absent,
            and nodes that `Graph.pad` added do not count.
        fixed: agents that are held still, as flags (..., n) or a list. The rate is then that of
            the grounded Laplacian, which lacks their rows and columns, and there is a spanning
            tree if every agent reaches one of them. The graph's own ``fixed`` is not read.

    Returns:
        A `FormationRate` with ``rate``, ``has_spanning_tree`` and ``balanced``, each of the batch's
        shape, and ``leaders`` (..., n). A graph with an invalid arc has the rate NaN. So has one
        whose slowest mode could not be found for sure, and a direct call on it warns of that.

    Traced or batched graphs of up to 256 nodes are solved in pure JAX, and others in float64 by
    NumPy and SciPy. Eigenvalues that rounding cannot part count as one, at their mean.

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
    balanced = check_balance(without_derivatives(graph)).balanced
    if fixed is None:
        rate, has_spanning_tree, leaders = _differentiable_rates(graph)
    else:
        flags = checked_fixed(graph, fixed)
        rate, has_spanning_tree, leaders = _differentiable_rates(grounded(graph, flags))
        leaders = all_leaders(leaders, flags, graph.node_mask)
        if balanced.shape != rate.shape:
            balanced = jnp.broadcast_to(balanced, rate.shape)
    return FormationRate(rate, has_spanning_tree, balanced, leaders)


def _differentiable_rates(graph: Graph) -> list[Array]:
    constant = without_derivatives(graph)
    if is_concrete(graph.gain):
        return _rates(constant)
    rate, *flags = _rates_by_gain(graph.gain, constant)
    return [rate, *(x > 0 for x in flags)]


def _rates(graph: Graph) -> list[Array]:
    """The rate, whether there is a spanning tree, and the leaders."""
    if runs_in_jax(graph):
        return _rates_in_jax(graph, False)
    results = [((), numpy_arcs.real_dtype(graph)), ((), bool), ((graph.num_nodes,), bool)]
    function = _rate_or_warning if is_concrete(graph) else rate_by_blocks
    return numpy_arcs.each_graph("formation_rate", function, results, graph)


def _rate_or_warning(arcs: Arcs) -> tuple[Any, ...]:
    results = rate_by_blocks(arcs)
    if np.isnan(results[0]) and arcs.valid.all():
        warnings.warn(_UNSURE, RuntimeWarning, 8)
    return results


@partial(jax.jit, static_argnums=1)
@lenient
def _rates_in_jax(graph: Graph, with_gradient: bool) -> list[Array]:
    return each_graph(in_chunks(partial(rate_in_jax, with_gradient), _MATRICES), graph)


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
    if runs_in_jax(graph):
        *found, gradient = _rates_in_jax(graph, True)
    else:
        found, slopes = _rates(graph), [((graph.num_arcs,), numpy_arcs.real_dtype(graph))]
        (gradient,) = numpy_arcs.each_graph(
            "formation_rate", gradient_by_numpy, slopes, graph, absent=True
        )
    rate, *flags = (x.astype(gradient.dtype) for x in found)
    unknown = nan_derivative(jnp.ones((), bool), 0 * gain)  # or a second derivative would be 0
    change = jnp.sum((gradient + unknown) * tangents[0], -1)
    return [rate + unknown.sum(-1), *flags], [change, *map(jnp.zeros_like, flags)]
