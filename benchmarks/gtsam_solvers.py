"""GTSAM's solvers, each ready to be timed on a 3D pose graph that has already been read."""

from collections.abc import Callable
from pathlib import Path

import gtsam
import numpy as np

import dqjax as dq
from dqjax.graphs import numpy_arcs
from dqjax.graphs.information import precisions


class Gtsam:
    def __init__(self, path: Path, graph: dq.Graph) -> None:
        self.graph, self.ids = graph, graph.node_ids.tolist()
        self.factors, _ = gtsam.readG2o(str(path), True)
        prior = gtsam.PriorFactorPose3(self.ids[0], gtsam.Pose3(), gtsam.noiseModel.Unit.Create(6))
        self.factors.add(prior)

    def poses(self, values: gtsam.Values) -> dq.DualQuaternion:
        return dq.rigid.from_matrix(np.stack([values.atPose3(i).matrix() for i in self.ids]))

    def initialise(self) -> gtsam.Values:
        return gtsam.InitializePose3.initialize(self.factors)

    def gauss_newton(self) -> gtsam.Values:
        return gtsam.GaussNewtonOptimizer(self.factors, self.initialise()).optimize()

    def levenberg_marquardt(self) -> gtsam.Values:
        return gtsam.LevenbergMarquardtOptimizer(self.factors, self.initialise()).optimize()

    def gnc(self) -> np.ndarray:
        """Flags on the arcs that graduated non-convexity keeps, told that the odometry is right."""
        steps = np.abs(np.subtract(self.graph.source, self.graph.target)) == 1
        parameters = gtsam.GncLMParams()
        parameters.setKnownInliers([*np.flatnonzero(steps).tolist(), self.graph.num_arcs])
        optimizer = gtsam.GncLMOptimizer(self.factors, self.initialise(), parameters)
        optimizer.optimize()
        return optimizer.getWeights()[:-1] > 0.5

    def staircase(self) -> Callable[[], bool] | None:
        """The certifying solver on the chordal cost, from the initialiser's poses, if any."""
        if not hasattr(gtsam, "RiemannianStaircaseOptimizer"):
            return None
        R, T, arcs = (
            gtsam.symbol_shorthand.R,
            gtsam.symbol_shorthand.T,
            numpy_arcs.arcs_of(self.graph),
        )
        kappa, tau = precisions(arcs.gain, arcs.information, np)
        factors = gtsam.NonlinearFactorGraph()
        for k, rotation in enumerate(numpy_arcs.rotation_matrices(arcs.rotation)):
            i, j = int(arcs.source[k]), int(arcs.target[k])
            noise = gtsam.noiseModel.Isotropic.Variance(3, 1 / kappa[k])
            factors.add(gtsam.FrobeniusBetweenFactorRot3(R(i), R(j), gtsam.Rot3(rotation), noise))
            factors.add(
                gtsam.RelativeTranslationFactor3(R(i), T(i), T(j), arcs.translation[k], tau[k])
            )
        start, found = gtsam.Values(), self.initialise()
        for i, pose in enumerate(map(found.atPose3, self.ids)):
            start.insert(R(i), pose.rotation().matrix().T)
            start.insert(T(i), pose.translation().reshape(1, 3))
        parameters = gtsam.RiemannianStaircaseParams()
        parameters.pMin = 3
        optimizer = gtsam.RiemannianStaircaseOptimizer(factors, start, parameters)
        return lambda: optimizer.optimize().certified
