"""Texts and comparisons for the tests of g2o files."""

from pathlib import Path

import jax
import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

DATA = Path(__file__).parents[1] / "data"
SQUARE, TRIANGLE = ((DATA / name).read_text() for name in ("square.g2o", "triangle.g2o"))
ARC = "EDGE_SE3:QUAT 0 1 1 2 3 0 0 0 1"


def assert_same(graph, other, atol=0.0):
    assert jax.tree.structure(graph) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(graph), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=atol)


def matrices(x):
    parts = np.hstack([x.standard, x.dual])
    return RigidTransform.from_dual_quat(parts, scalar_first=True).as_matrix()


def without(tag, content):
    return "".join(line for line in content.splitlines(True) if not line.startswith(tag))


def random_text(seed, n=4, m=5):
    """A file of general poses, and its rows x y z qx qy qz qw: the vertices, then the arcs."""
    rng = np.random.default_rng(seed)
    rows = np.hstack([10 * rng.normal(size=(n + m, 3)), Rotation.random(n + m, rng).as_quat()])
    heads = [f"VERTEX_SE3:QUAT {i}" for i in range(n)]
    heads += [f"EDGE_SE3:QUAT {k % n} {(k + 1) % n}" for k in range(m)]
    lines = (" ".join([h, *map(repr, row)]) for h, row in zip(heads, rows.tolist(), strict=True))
    return "\n".join(lines) + "\n", rows
