"""Each arc's error as the three costs measure it, and its derivative, on the host.

The error of arc (i, j) with weight Z is a function of E = Z⁻¹ x_i⁻¹ x_j, translation first:

    chordal, and g2o in 3D   E's translation, and the vector part of its quaternion
    g2o in the plane         E's translation, and its angle
    gtsam                    E's logarithm

A step y = (s, ω) moves a node along a screw in its own frame. It changes the arc's error through
the strain y_j - Ad(x_j⁻¹ x_i) y_i, which a rigid motion leaves at 0.
"""

from typing import NamedTuple

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.numpy_arcs import Arcs, Poses
from dqjax.sync.weights import Cost, Weights

IN_PLANE = [0, 1, 5]  # x, y and the turn about z
_SMALL_ANGLE = 0.03  # below this, two terms of a series are as exact as the closed forms


class Errors(NamedTuple):
    """With b = 3 coordinates in the plane and 6 in space."""

    value: np.ndarray  # (m, b)
    slope: np.ndarray  # (m, b, b), the derivative by the strain
    carry: np.ndarray  # (m, b, b): the strain is y_j - carry y_i for the steps y = (s, ω)


def arc_errors(arcs: Arcs, poses: Poses, cost: Cost) -> Errors:
    seen = poses.take(arcs.source).relative(poses.take(arcs.target))
    q, t = arcs.weight.relative(seen)
    q = np.where(q[:, :1] < 0, -q, q)
    if cost == "gtsam":
        turn = numpy_arcs.to_rotation_vectors(q)
        t, slope = _logarithm(t, turn, numpy_arcs.rotation_matrices(q))
    elif cost == "g2o" and arcs.planar:
        turn = numpy_arcs.to_rotation_vectors(q)
        slope = _triangular(numpy_arcs.rotation_matrices(q), 0, np.eye(3))
    else:
        turn = q[:, 1:]
        by_turn = (q[:, :1, None] * np.eye(3) + _cross_matrices(turn)) / 2
        slope = _triangular(numpy_arcs.rotation_matrices(q), 0, by_turn)
    back = numpy_arcs.rotation_matrices(numpy_arcs.conjugate(seen.rotation))
    carry = _triangular(back, back @ _cross_matrices(-seen.translation), back)
    value = np.hstack([t, turn])
    if arcs.planar:
        rows, columns = np.ix_(IN_PLANE, IN_PLANE)
        return Errors(value[:, IN_PLANE], slope[:, rows, columns], carry[:, rows, columns])
    return Errors(value, slope, carry)


def arc_costs(arcs: Arcs, weights: Weights, cost: Cost, poses: Poses) -> np.ndarray:
    error = arc_errors(arcs, poses, cost).value
    residual = np.einsum("kab,kb->ka", weights.roots(arcs.planar), error)
    return numpy_arcs.dot(residual, residual)


def moved(poses: Poses, step: np.ndarray) -> Poses:
    """The poses after steps (n, b) along screws, so that a part which turns as one stays rigid."""
    shift, turn = np.hsplit(step if step.shape[1] == 6 else step @ np.eye(6)[IN_PLANE], 2)
    angle = np.sqrt(numpy_arcs.dot(turn, turn))[:, None]
    bend = np.where(
        angle < _SMALL_ANGLE, 1 / 6 - angle**2 / 120, (angle - np.sin(angle)) / angle**3
    )
    swept = np.cross(turn, shift)
    shift = shift + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * swept + bend * np.cross(turn, swept)
    q, t = poses.times(Poses(numpy_arcs.from_rotation_vectors(turn), shift))
    return Poses(numpy_arcs.unit(q), t)


def _triangular(first: np.ndarray, corner: np.ndarray | int, last: np.ndarray) -> np.ndarray:
    """The matrices [[first, corner], [0, last]]."""
    matrices = np.zeros((len(first), 6, 6))
    matrices[:, :3, :3], matrices[:, :3, 3:], matrices[:, 3:, 3:] = first, corner, last
    return matrices


def _cross_matrices(v: np.ndarray) -> np.ndarray:
    """The matrices (m, 3, 3) of u -> v × u."""
    return (v @ np.cross(np.eye(3)[:, None], np.eye(3)).mT.reshape(3, 9)).reshape(-1, 3, 3)


def _logarithm(t: np.ndarray, turn: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """V⁻¹t and the slope of the twist (V⁻¹t, ω), where V⁻¹ = I - W/2 + c(θ) W² and W u = ω × u."""
    square = numpy_arcs.dot(turn, turn)[:, None, None]
    half, slight = np.sqrt(square) / 2, square < _SMALL_ANGLE**2
    c = np.where(slight, 1 / 12 + square / 720, (1 - half / np.tan(half)) / square)
    # c′(θ) / θ
    rate = np.where(slight, 1 / 360, (0.25 / np.sin(half) ** 2 - 1 / square - c) / square)
    W = _cross_matrices(turn)
    WW, column, row = W @ W, t[..., None], turn[:, None]
    inverse = np.eye(3) - W / 2 + c * WW
    outer = column * row
    of_square = outer.mT - 2 * outer + (row @ column) * np.eye(3)  # the derivative of W² t
    by_turn = _cross_matrices(t) / 2 + c * of_square + rate * (WW @ outer)
    diagonal = inverse @ R
    return np.einsum("kab,kb->ka", inverse, t), _triangular(diagonal, by_turn @ diagonal, diagonal)
