"""Simulated recordings with known X and Z, as NumPy matrices built with SciPy."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import dqjax as dq

inv = np.linalg.inv
NOISE = (np.radians(0.2), 0.001)


class Rig(NamedTuple):
    """Matrices A and B (sets, n, 4, 4), and X and Z (sets, 4, 4)."""

    A: np.ndarray
    B: np.ndarray
    X: np.ndarray
    Z: np.ndarray


def matrices(turn, shift):
    T = np.zeros((*turn.shape[:-1], 4, 4))
    rotations = Rotation.from_rotvec(turn.reshape(-1, 3)).as_matrix()
    T[..., :3, :3], T[..., :3, 3], T[..., 3, 3] = rotations.reshape(*turn.shape, 3), shift, 1
    return T


def scatter(rng, shape, turn, shift):
    """Poses around the identity, with these standard deviations on each axis."""
    return matrices(rng.normal(size=(*shape, 3)) * turn, rng.normal(size=(*shape, 3)) * shift)


def rig(seed, sets, n, noise=NOISE, turn=0.4, motions=False, X=None):
    """A hand that moves by about 15 cm and ``turn`` radians, and a camera with that noise."""
    rng = np.random.default_rng(seed)
    X = scatter(rng, (sets, 1), 2, 0.05) if X is None else np.broadcast_to(X, (sets, 1, 4, 4))
    away = matrices(np.zeros(3), [1, 0, 0])
    Z = X if motions else away @ scatter(rng, (sets, 1), 2, 0.1)
    A = scatter(rng, (sets, n), turn, 0.15)
    A = A if motions else scatter(rng, (sets, 1), 2, 0.3) @ A
    return Rig(A, inv(Z) @ A @ X @ scatter(rng, (sets, n), *noise), X[:, 0], Z[:, 0])


def poses(T, dtype=float):
    """Dual quaternions with either sign. NumPy builds them, so that no shape compiles."""
    q = Rotation.from_matrix(T[..., :3, :3].reshape(-1, 3, 3)).as_quat(scalar_first=True)
    q = q.reshape(*T.shape[:-2], 4)
    w, v, t = q[..., :1], q[..., 1:], T[..., :3, 3] / 2
    dual = np.concatenate([-(t * v).sum(-1, keepdims=True), w * t + np.cross(t, v)], -1)
    return dq.DualQuaternion(q.astype(dtype), dual.astype(dtype))


def as_matrices(x):
    q, d = np.asarray(x.standard, float), np.asarray(x.dual, float)
    w, v = q[..., :1], q[..., 1:]
    t = 2 * (w * d[..., 1:] - d[..., :1] * v + np.cross(v, d[..., 1:]))
    turn = Rotation.from_quat(q.reshape(-1, 4), scalar_first=True).as_rotvec()
    return matrices(turn.reshape(t.shape), t)


def vectors(T):
    """Rotation vectors and translations (..., 6)."""
    turn = Rotation.from_matrix(T[..., :3, :3].reshape(-1, 3, 3)).as_rotvec()
    return np.concatenate([turn.reshape(*T.shape[:-2], 3), T[..., :3, 3]], -1)


def errors(result, truth):
    """The twists from the result to the truth, in the order of its covariance."""
    both = [vectors(inv(as_matrices(x)) @ T) for x, T in ((result.X, truth.X), (result.Z, truth.Z))]
    return np.concatenate(both, -1)[..., : result.covariance.shape[-1]]


def chi_squared(result, truth, part=slice(6)):
    error, covariance = errors(result, truth)[:, part], np.asarray(result.covariance, float)
    return (error * np.linalg.solve(covariance[:, part, part], error[..., None])[..., 0]).sum(-1)
