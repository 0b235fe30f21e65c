"""A breadth-first spanning forest on the host, and the poses that its arcs compose to."""

from dataclasses import dataclass

import numpy as np

from dqjax.graphs.connectivity import adjacency, component_labels, first_nodes
from dqjax.graphs.numpy_arcs import Arcs, Poses, conjugate, identities, multiply, rotate, unit


@dataclass(frozen=True)
class Forest:
    """One tree for each component, rooted at its first node. Directions are ignored."""

    labels: np.ndarray  # the component of each node
    roots: np.ndarray  # the root of each component
    order: np.ndarray  # parents before children
    parent: np.ndarray  # a root is its own parent
    depth: np.ndarray


def spanning_forest(arcs: Arcs) -> Forest:
    from scipy.sparse.csgraph import breadth_first_order

    n = arcs.n
    labels = component_labels(n, arcs.source, arcs.target)
    roots = first_nodes(labels)
    # One search from an extra node joined to every root covers all the components.
    source, target = np.append(arcs.source, np.full_like(roots, n)), np.append(arcs.target, roots)
    order, parent = breadth_first_order(adjacency(n + 1, source, target), n, directed=False)
    position = np.empty(n + 1, int)
    position[order] = np.arange(n + 1)
    order, parent = order[1:], parent[:n]
    levels = [-1]
    for above in position[parent[order]].tolist():
        levels.append(levels[above] + 1)
    parent[roots] = roots
    return Forest(labels, roots, order, parent, np.array(levels)[position[:n]])


def cheapest_forest(arcs: Arcs, price: np.ndarray) -> np.ndarray:
    """Flags on the arcs of the spanning forest of least price. Ties go to the earlier arc."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    order = np.argsort(price, kind="stable")
    low, high = np.sort([arcs.source[order], arcs.target[order]], axis=0)
    ranks = np.unique(low.astype(np.int64) * arcs.n + high, return_index=True)[1]
    pairs = csr_array((ranks + 1.0, (low[ranks], high[ranks])), (arcs.n, arcs.n))
    flags = np.zeros(len(arcs), bool)
    flags[order[minimum_spanning_tree(pairs).data.astype(int) - 1]] = True
    return flags


def parent_arcs(arcs: Arcs, forest: Forest) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that have a parent, and the first arc between each and its parent."""
    down, up = forest.parent[arcs.target] == arcs.source, forest.parent[arcs.source] == arcs.target
    joining = np.flatnonzero((down | up) & (arcs.source != arcs.target))
    link = np.full(arcs.n, len(arcs))
    np.minimum.at(link, np.where(down, arcs.target, arcs.source)[joining], joining)
    nodes = np.flatnonzero(forest.depth)
    return nodes, link[nodes]


def forest_poses(arcs: Arcs, forest: Forest) -> Poses:
    """The poses that meet the forest's arcs, with the roots at the identity."""
    q, t = identities(arcs.n)
    nodes, link = parent_arcs(arcs, forest)
    q[nodes], t[nodes] = arcs.rotation[link], arcs.translation[link]
    against = nodes[arcs.source[link] == nodes]
    q[against] = conjugate(q[against])
    t[against] = -rotate(q[against], t[against])

    # Each node's pose is relative to the node `above` it. A round keeps the nodes of odd depth
    # or those of even depth, whichever are fewer, and ties them to their grandparents. That
    # halves the problem, so the total work is linear and a chain takes only log n rounds.
    above, depth = forest.parent.copy(), forest.depth[nodes]

    def climb(group: np.ndarray) -> None:
        over = above[group]
        t[group] = t[over] + rotate(q[over], t[group])
        q[group] = unit(multiply(q[over], q[group]))
        above[group] = above[over]

    waiting = []
    while len(nodes):
        odd = depth % 2 == 1
        kept = odd if 2 * np.count_nonzero(odd) < len(nodes) else ~odd
        waiting.append(nodes[~kept])
        nodes, depth = nodes[kept], (depth[kept] + 1) // 2
        climb(nodes)
    for group in reversed(waiting):
        climb(group)
    return Poses(q, t)


def cycle_through(forest: Forest, source: int, target: int) -> list[int]:
    """The nodes of the cycle that an arc closes: source, target, and back through the tree."""
    parent, depth = forest.parent, forest.depth
    back, onward = [source], [target]
    while back[-1] != onward[-1]:
        deeper = back if depth[back[-1]] >= depth[onward[-1]] else onward
        deeper.append(parent[deeper[-1]])
    return [source, *(onward + back[-2::-1])[:-1]]


def cycle_sums(arcs: Arcs, forest: Forest, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of the arcs' values (m,) round the `cycle_through` of each chosen arc."""
    nodes, link = parent_arcs(arcs, forest)
    own = np.zeros(arcs.n)
    own[nodes] = values[link]
    sums, parents = own.tolist(), forest.parent.tolist()
    for node in forest.order.tolist():
        sums[node] += sums[parents[node]]
    from_root, source, target = np.array(sums), arcs.source[chosen], arcs.target[chosen]
    shared = from_root[_common_ancestors(forest, source, target)]
    return (from_root[source] - shared) + (from_root[target] - shared) + values[chosen]


def cycle_lengths(forest: Forest, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The lengths of `cycle_through` for many arcs."""
    depth = forest.depth
    return depth[source] + depth[target] - 2 * depth[_common_ancestors(forest, source, target)] + 1


def _common_ancestors(forest: Forest, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Where each arc's ends meet in the tree, in steps logarithmic in the depth."""
    parent, depth = forest.parent, forest.depth
    # Skew-binary jumps: one pointer a node, whose reach depends on the depth alone.
    parents, depths, jumps = parent.tolist(), depth.tolist(), parent.tolist()
    for node in forest.order.tolist():
        first = parents[node]
        second = jumps[first]
        if depths[first] - depths[second] == depths[second] - depths[jumps[second]]:
            jumps[node] = jumps[second]
    jump = np.array(jumps)
    # In a breadth-first forest the ends of an arc differ in depth by at most 1.
    a = np.where(depth[source] > depth[target], parent[source], source)
    b = np.where(depth[target] > depth[source], parent[target], target)
    apart = np.flatnonzero(a != b)
    while len(apart):
        i, j = a[apart], b[apart]
        leap = jump[i] != jump[j]
        a[apart], b[apart] = np.where(leap, jump[i], parent[i]), np.where(leap, jump[j], parent[j])
        apart = apart[a[apart] != b[apart]]
    return a


def from_roots(q: np.ndarray, forest: Forest) -> np.ndarray:
    """Rotations (n, 4) as the root of each one's tree sees them."""
    return multiply(conjugate(q[forest.roots[forest.labels]]), q)
