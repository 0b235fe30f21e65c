"""The pictures hold the right numbers."""

import io
import sys

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import RigidTransform, Rotation

import dqjax as dq

figures = pytest.importorskip("matplotlib.figure")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def axes(projection=None):
    return figures.Figure().add_subplot(projection=projection)


def drawn(ax):
    """The artists by label, after a real rendering."""
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {artist.get_label(): artist for artist in [*ax.lines, *ax.collections]}


def solution(history=None, value=None, status=0):
    return dq.Solution(value, None, 0.0, 0, np.array(status), history)


def unit(positions, rotation=None):
    rotation = Rotation.identity(len(positions)) if rotation is None else rotation
    parts = RigidTransform.from_components(positions, rotation).as_dual_quat(scalar_first=True)
    return dq.DualQuaternion(*jax.device_put((parts[:, :4], parts[:, 4:])))


def test_history_shows_the_steps_taken_and_the_rate_through_the_last():
    residuals = [3.0, 2.0, 0.5, 0.25, np.nan, np.nan]
    ax = dq.plot.history(solution(np.array(residuals)), rate=0.5, ax=axes())
    lines = drawn(ax)
    np.testing.assert_array_equal(lines["residual"].get_data(), [[1, 2, 3, 4], residuals[:4]])
    np.testing.assert_allclose(lines["predicted rate 0.5"].get_ydata(), [2, 1, 0.5, 0.25])
    assert ax.get_yscale() == "log"


def test_history_of_a_batch_follows_the_longest_member():
    curves = np.array([[1, 0, np.nan], [1, 0.2, 0.01], [np.nan] * 3])
    ax = dq.plot.history(solution(curves), rate=0.1, label="mine", ax=axes())
    assert [len(line.get_xdata()) for line in ax.lines] == [1, 3, 0, 3]
    np.testing.assert_allclose(drawn(ax)["predicted rate 0.1"].get_ydata(), [1, 0.1, 0.01])
    assert [text.get_text() for text in ax.get_legend().texts] == ["mine", "predicted rate 0.1"]


def test_a_residual_that_only_wavers_is_a_thin_band_with_no_prediction():
    ax = dq.plot.history(solution(np.tile([1.0, 1.6], 500)), rate=1e-16, ax=axes())
    assert list(drawn(ax)) == ["residual"] and ax.get_ylim()[0] < 0.01


@pytest.mark.parametrize("rate", [0, np.nan, 1e-300, 1])
@pytest.mark.parametrize("curve", [[0, np.nan], [np.nan], [1.0] * 50])
def test_history_survives_degenerate_runs(curve, rate):
    ax = dq.plot.history(solution(np.array(curve)), rate=rate, ax=axes())
    assert "residual" in drawn(ax) and ax.get_ylim()[1] < 1000


def test_spectrum_marks_every_eigenvalue_of_largest_modulus():
    artists = drawn(dq.plot.spectrum([1, 3 + 4j, -5, np.nan], ax=axes()))
    assert artists["eigenvalues"].get_offsets().tolist() == [[1, 0], [3, 4], [-5, 0]]
    assert artists["largest modulus"].get_offsets().tolist() == [[3, 4], [-5, 0]]


def test_spectrum_of_a_solution_is_in_standard_form_without_failed_pairs():
    value = dq.DualQuaternion([[1.0, 0, -3, 4], [9, 9, 9, 9]])
    for status, expected in ([0, 1], [[1, 5]]), ([1, 1], []):
        ax = dq.plot.spectrum(solution(value=value, status=status), ax=axes())
        assert drawn(ax)["eigenvalues"].get_offsets().tolist() == expected


def test_a_trajectory_has_its_positions_and_frames_on_one_scale():
    rng = np.random.default_rng(0)
    positions, rotation = rng.normal(size=(5, 3)) * [10, 5, 1], Rotation.random(5, rng)
    ax = dq.plot.poses(unit(positions, rotation), ax=axes("3d"))
    np.testing.assert_allclose(drawn(ax)["trajectory"].get_data_3d(), positions.T, atol=1e-13)
    for color, axis in zip(["red", "green", "blue"], np.eye(3), strict=True):
        (line,) = (line for line in ax.lines if line.get_color() == color)
        points = np.transpose(line.get_data_3d())
        arrows = points[1::3] - points[0::3]
        arrows /= np.linalg.norm(arrows, axis=1, keepdims=True)
        np.testing.assert_allclose(arrows, rotation.apply(axis), atol=1e-12)
    scales = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1) / ax.get_box_aspect()
    np.testing.assert_allclose(scales, scales[0])


def test_a_formation_has_its_arcs_names_and_cycle():
    x = unit([[0.0, 0, 0], [1, 0, 0], [2, 1, 0]])
    graph = dq.Graph(3, [0, 1, 2], [1, 2, 0], x, gain=[1, 0, 1], node_ids=[4, 7, 9])
    ax = dq.plot.poses(x, graph, cycle=[2, 0, 1], ax=axes("3d"))
    lines = drawn(ax)
    np.testing.assert_array_equal(lines["arcs"].get_data_3d()[0], [0, 1, np.nan, 2, 0, np.nan])
    np.testing.assert_array_equal(lines["cycle"].get_data_3d()[0], [2, 0, 1, 2])
    assert [text.get_text().strip() for text in ax.texts] == ["4", "7", "9"]
    assert ax.elev == 90


@pytest.mark.parametrize("projection", [None, "3d"])
def test_a_formation_shows_the_direction_and_gain_of_each_arc(projection):
    positions = np.array([[0.0, 0, 0], [4, 0, 0], [0, 3, 0]])
    source, target, gain = [0, 1, 1, 2, 2, 0, 1], [1, 0, 2, 0, 0, 2, 1], [0.5, 2, 1, 1, 3, 0, 1]
    graph = dq.Graph(3, source, target, dq.ones(7), gain=gain)
    ax = dq.plot.poses(unit(positions), graph, ax=axes(projection))
    arrows = [line for line in ax.lines if line.get_gid() == "arrow"]
    for arrow, (i, j) in zip(arrows, [(0, 1), (1, 0), (1, 2), (2, 0)], strict=True):
        tail, tip = np.transpose(arrow.get_data_3d() if projection else arrow.get_data())[:2, :2]
        start, arc = positions[i, :2], (positions[j] - positions[i])[:2]
        np.testing.assert_allclose([tail, tip], start + np.outer([0.56, 0.76], arc), atol=1e-12)
    assert np.argsort([arrow.get_linewidth() for arrow in arrows]).tolist() == [0, 2, 1, 3]
    assert [t.get_text() for t in ax.texts if t.get_gid() == "gain"] == ["0.5", "2", "1", "4"]
    drawn(ax)


def test_a_large_map_has_no_arrows_or_labels():
    x = unit(np.outer(np.arange(31.0), [1, 0, 0]))
    graph = dq.Graph(31, np.arange(30), np.arange(1, 31), dq.ones(30), gain=np.arange(1.0, 31))
    ax = dq.plot.poses(x, graph, ax=axes())
    assert len(ax.lines) == 2 and not ax.texts


def test_a_planar_pose_graph_is_drawn_flat_with_its_kinds_of_arc_apart():
    x = unit([[0.0, 0, 0], [1, 0, 0], [2, 1, 0], [3, 1, 0]])
    graph = dq.Graph(4, [1, 1, 2, 3, 0], [0, 2, 3, 0, 2], dq.ones(5))
    lines = drawn(dq.plot.poses(x, graph, dropped=np.arange(5) == 4, worst=1, ax=axes()))
    expected = {"trajectory": [1, 0, 1, 2, 2, 3], "start": [0], "loop closures": [3, 0]}
    for label, xs in (expected | {"dropped arcs": [0, 2], "worst arc": [1, 2]}).items():
        assert [value for value in lines[label].get_xdata() if not np.isnan(value)] == xs
    assert lines["dropped arcs"].get_color() == lines["worst arc"].get_color() == "C3"
    assert "arcs" in drawn(dq.plot.poses(x, graph, trajectory=False, ax=axes()))


def wavy_ring(height, n=40):
    angle = np.linspace(0, 6, n)
    return np.c_[10 * np.cos(angle), 6 * np.sin(angle), height * np.sin(5 * angle)]


@pytest.mark.parametrize(
    ("turn", "label"), [([0, 0, 0], "y"), ([np.pi / 2, 0, 0], "z"), ([0.5, 0.7, -1], "along (")]
)
def test_a_nearly_flat_map_is_drawn_flat_in_its_own_plane(turn, label):
    turn = Rotation.from_rotvec(turn)
    ax = dq.plot.poses(unit(turn.apply(wavy_ring(0.3)) + 100), ax=axes())
    assert ax.get_ylabel().startswith(label)
    shown = np.transpose(drawn(ax)["trajectory"].get_data())
    np.testing.assert_allclose(pdist(shown), pdist(wavy_ring(0)), atol=0.01)
    with pytest.raises(ValueError, match="do not lie in a plane"):
        dq.plot.poses(unit(turn.apply(wavy_ring(1))), ax=axes())


@pytest.mark.parametrize(
    ("firsts", "names", "link"),
    [([ord(c) << 56 for c in "abc"], "abc", 10), ([0, 1000, 2000], "123", 11)],
)
def test_each_robot_has_its_own_colour(firsts, names, link):
    ids = [first + k for first in firsts for k in range(10)]
    steps, positions = np.flatnonzero(np.arange(30) % 10 < 9), wavy_ring(0, 30)
    graph = dq.Graph(30, [*steps, 9, 3], [*(steps + 1), link, 25], dq.ones(29), node_ids=ids)
    lines = drawn(dq.plot.poses(unit(positions), graph, ax=axes()))
    robots = [lines[f"robot {name}"] for name in names]
    assert len({line.get_color() for line in robots}) == 3
    for line, x in zip(robots, positions[:, 0].reshape(3, 10), strict=True):
        np.testing.assert_allclose(line.get_xdata()[::3], x[:-1])
    np.testing.assert_allclose(lines["start"].get_xdata(), positions[::10, 0])
    np.testing.assert_allclose(lines["loop closures"].get_xdata()[::3], positions[[9, 3], 0])


def test_many_dropped_arcs_fade_beneath_the_map():
    source, target = np.triu_indices(40, 1)
    graph = dq.Graph(40, source, target, dq.ones(780))
    lines = drawn(dq.plot.poses(unit(wavy_ring(0)), graph, dropped=target - source > 2, ax=axes()))
    assert lines["dropped arcs"].get_alpha() < 0.2
    assert lines["dropped arcs"].zorder < lines["loop closures"].zorder < lines["trajectory"].zorder


@pytest.mark.parametrize("projection", [None, "3d"])
def test_the_labels_of_a_planar_picture_are_inside_it(projection):
    figure = figures.Figure(layout="constrained")
    ax = dq.plot.poses(unit([[0.0, 0, 0], [5, 9, 0]]), ax=figure.add_subplot(projection=projection))
    figure.draw_without_rendering()
    for part in ax.xaxis.label, ax.yaxis.label, ax.get_legend():
        assert figure.bbox.count_contains(part.get_window_extent().corners()) == 4


def test_without_axes_there_is_a_new_figure():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = dq.plot.poses(unit([[1.0, 2, 3]]))
    assert pyplot.gcf() is ax.figure and "start" in drawn(ax)
    pyplot.close(ax.figure)


def test_mistakes_are_named():
    x = unit(np.eye(3))
    for call, cause in [
        (lambda: dq.plot.history(solution()), "history=True"),
        (lambda: dq.plot.history([1, 2]), "must be a Solution"),
        (lambda: dq.plot.spectrum("abc"), "got str"),
        (lambda: dq.plot.poses(np.eye(3)), "must be a DualQuaternion"),
        (lambda: dq.plot.poses(x, dq.Graph(4, [0, 1, 2], [1, 2, 3], x)), r"shape \(4,\)"),
        (lambda: dq.plot.poses(dq.DualQuaternion(np.zeros((3, 4)))), r"x\[0\] is no pose"),
        (lambda: dq.plot.poses(x, ax=axes()), "projection"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        dq.plot.spectrum([1.0])
