"""Simulated pose graphs, and their costs from SciPy's rigid transforms."""

from dataclasses import replace

import jax
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import RigidTransform, Rotation

import dqjax as dq

N, M = 40, 55


def survey(seed, turn=0.05, shift=0.05, *, n=N, m=M, planar=False):
    """A random walk with random loop closures and noisy arcs, and its true poses as matrices."""
    rng = np.random.default_rng(seed)
    axes, plane = ([0, 0, 1], [1, 1, 0]) if planar else (1, 1)

    def motions(count, turn, shift):
        rotations = Rotation.from_rotvec(turn * rng.normal(size=(count, 3)) * axes)
        return RigidTransform.from_components(shift * plane, rotations)

    truth = motions(n, 3, np.cumsum(rng.normal(size=(n, 3)), 0))
    source, target = np.c_[[np.arange(n - 1), np.arange(1, n)], rng.integers(0, n, (2, m - n + 1))]
    arcs = truth[source].inv() * truth[target] * motions(m, turn, shift * rng.normal(size=(m, 3)))
    deviations = np.repeat([shift or 1, turn or 1], (2, 1) if planar else 3)
    factors = (
        np.eye(len(deviations)) + 0.1 * rng.normal(size=(m, *deviations.shape * 2))
    ) / deviations
    weight = dq.DualQuaternion(*np.split(arcs.as_dual_quat(scalar_first=True), 2, -1))
    return dq.Graph(n, source, target, weight, information=factors.mT @ factors), truth.as_matrix()


def view_graph(seed, source, target, turn, shift, *, planar=False):
    """Poses some 7 apart, joined by these arcs, with Gaussian noise as g2o's cost has it."""
    rng, n, m = np.random.default_rng(seed), np.max([source, target]) + 1, len(source)
    axes, plane = ([0, 0, 1], [1, 1, 0]) if planar else (1, 1)

    def motions(count, turn, shift):
        turns, shifts = rng.normal(size=(2, count, 3))
        rotations = Rotation.from_rotvec(turn * turns * axes)
        return RigidTransform.from_components(shift * shifts * plane, rotations)

    truth = motions(n, 2, 3)
    arcs = truth[source].inv() * truth[target] * motions(m, turn, shift)
    deviations = np.array([shift, shift, turn] if planar else [shift] * 3 + [turn / 2] * 3)
    information = np.tile(np.diag(deviations**-2), (m, 1, 1))
    return dq.Graph(n, source, target, as_poses(arcs.as_matrix()), information=information)


def as_poses(T):
    parts = RigidTransform.from_matrix(T).as_dual_quat(scalar_first=True)
    return dq.DualQuaternion(*jax.device_put(np.split(parts, 2, -1)))


def matrices(x):
    parts = np.c_[x.standard, x.dual].astype(float).reshape(-1, 8)
    T = RigidTransform.from_dual_quat(parts, scalar_first=True).as_matrix()
    return T.reshape(*x.shape, 4, 4)


def terms(graph):
    """The ends, the matrix and the column weights κ κ κ τ of each arc."""
    information, d = np.asarray(graph.information, float), 2 if graph.planar else 3
    tau = d / np.linalg.trace(np.linalg.inv(information[:, :d, :d]))
    rotation = np.linalg.trace(np.linalg.inv(information[:, d:, d:]))
    kappa = 1 / rotation if graph.planar else 3 / (2 * rotation)
    weights = np.c_[kappa, kappa, kappa, tau][:, None]
    return np.asarray(graph.source), np.asarray(graph.target), matrices(graph.weight), weights


def matrix_cost(T, source, target, arcs, weights):
    return (weights * (T[target] - T[source] @ arcs) ** 2).sum()


def random_motions(rng, count, planar=False, size=5):
    turns = rng.uniform(1, 3, (count, 1)) * (
        [0, 0, 1] if planar else Rotation.random(count, rng).apply([1, 0, 0])
    )
    shifts = rng.uniform(-size, size, (count, 3)) * [1, 1, not planar]
    return RigidTransform.from_components(shifts, Rotation.from_rotvec(turns)).as_matrix()


def spoiled(graph, wrong, seed=0):
    """The graph with these arcs off by a large random motion."""
    arcs = matrices(graph.weight).copy()
    arcs[wrong] @= random_motions(np.random.default_rng(seed), len(arcs[wrong]), graph.planar)
    return replace(graph, weight=as_poses(arcs))


def residuals(graph, T, cost):
    """Numbers whose squares add up to the cost."""
    if cost == "chordal":
        source, target, arcs, weights = terms(graph)
        return (np.sqrt(weights) * (T[target] - T[source] @ arcs)).ravel()
    E = np.linalg.inv(T[np.asarray(graph.source)] @ matrices(graph.weight))
    E = RigidTransform.from_matrix(E @ T[np.asarray(graph.target)])
    if cost == "gtsam":
        error = np.roll(E.as_exp_coords(), 3, -1)
    else:
        turn = E.rotation.as_rotvec() if graph.planar else E.rotation.as_quat(canonical=True)[:, :3]
        error = np.c_[E.translation, turn]
    error = error[:, [0, 1, 5]] if graph.planar else error
    values, vectors = np.linalg.eigh(np.asarray(graph.information, float))
    return (np.sqrt(np.abs(values)) * np.einsum("kab,ka->kb", vectors, error)).ravel()


def cost_of(graph, T, cost="chordal"):
    return np.sum(residuals(graph, T, cost) ** 2)


def least_cost_near(graph, T, cost, held=(0,)):
    """SciPy's minimum from the poses T, with derivatives by finite differences."""
    free = np.setdiff1d(np.arange(len(T)), held)
    axes = np.eye(6)[2:5] if graph.planar else np.eye(6)

    def moved(steps):
        poses = T.copy()
        poses[free] @= RigidTransform.from_exp_coords(
            steps.reshape(len(free), -1) @ axes
        ).as_matrix()
        return residuals(graph, poses, cost)

    return 2 * least_squares(moved, np.zeros(len(free) * len(axes)), x_scale="jac").cost
