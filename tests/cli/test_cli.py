"""The dqjax command."""

import io
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import dqjax as dq
from dqjax.cli import terminal
from dqjax.cli.report import eigenvalue_text
from dqjax.runtime import memory

DATA = Path(__file__).parents[1] / "data"
SQUARE = (DATA / "square.g2o").read_text()
CORNERS = [[0, 0, 0], [2, 0, 0.5], [2, 2, 0], [0, 2, 0.5]]


def save_triangular(name, diagonal, duals):
    """A triangular matrix of order 3, whose eigenvalues are similar to its diagonal entries."""
    parts = np.random.default_rng(0).normal(size=(2, 3, 3, 4)) * np.tri(3, k=-1)[..., None]
    parts[0, range(3), range(3)], parts[1, range(3), range(3)] = diagonal, duals
    np.savez(name, standard=parts[0], dual=parts[1])


@pytest.fixture
def dqjax(command):
    """Runs the command in a folder with some inputs."""
    Path("square.g2o").write_text(SQUARE)
    Path("bent.g2o").write_text(SQUARE.replace("0 2 2 2 0 ", "0 2 2 2 0.5 "))
    Path("apart.g2o").write_text(SQUARE + "VERTEX_SE3:QUAT 77 0 0 0 0 0 0 1\n")
    rest, duals = [[2.0, 0, 0, 0], [1, 0, 0, 0]], [[-2, 7, 0, -5], [0.5, 0, 0, 0], [3, 0, 0, 0]]
    save_triangular("complex.npz", [[1, 0, 3, 4], *rest], duals)
    save_triangular("real.npz", [[-4, 0, 0, 0], *rest], [[1.5, 0, 0, 0], *duals[1:]])
    return command


@pytest.mark.parametrize(
    ("name", "flag", "expected"),
    [
        ("smallGrid3D", "", "4.86478466 + 0.17274770i + (−0.02753251 − 0.00436335i)ε"),
        ("smallGrid3D", "--undirected", "10.15229422 + 0.00750472ε"),
        ("parking-garage", "", "22.00000000 + 0.00000000ε"),
        ("parking-garage", "--method power --undirected", "29.26507302 − 0.00001035ε"),
    ],
)
def test_public_graphs(dqjax, pose_graphs, name, flag, expected):
    code, out, err = dqjax(f"eig {flag}", pose_graphs / f"{name}.g2o")
    assert (code, err) == (0, "") and f"eigenvalue  {expected}\n" in out
    assert "\nresidual " in out and "\niterations " in out and out.endswith("CONVERGED\n")


@pytest.mark.parametrize("method", ["dominant", "power"])
def test_eig_prints_the_standard_form(dqjax, method):
    expected = "1.00000000 + 5.00000000i + (−2.00000000 − 4.00000000i)ε"
    assert f"eigenvalue  {expected}\n" in dqjax(f"eig complex.npz --method {method}").out
    assert "eigenvalue  −4.00000000 + 1.50000000ε\n" in dqjax(f"eig real.npz --method {method}").out


def test_noise_in_a_real_eigenvalue_does_not_turn_its_dual_part(dqjax):
    save_triangular("a.npz", np.outer([4, 2, 1], [1, 0, 0, 0]), [[1, 0, 3, 4]] * 3)
    for flags in "", "--tol 1e-4":
        (pair,) = dqjax(f"eig a.npz --method power --json {flags}").json["eigenvalues"]
        assert pair["standard"][1] == 0
        np.testing.assert_allclose(pair["dual"], [1, 5], atol=1e-3)


def test_json_and_output_hold_the_solution(dqjax):
    run = dqjax("eig complex.npz --json --output pair.mat")
    (pair,), saved, A = run.json["eigenvalues"], dq.load("pair.mat"), dq.load("complex.npz")
    assert run.code == 0 and run.json["converged"] and run.json["order"] == 3
    np.testing.assert_allclose(pair["standard"] + pair["dual"], [1, 5, -2, -4], atol=1e-9)
    assert (pair["residual"], pair["iterations"]) == (saved.residual, saved.iterations)
    residual = jax.jit(lambda A, s: A @ s.vector - s.vector * s.value)(A, saved)
    np.testing.assert_allclose(jax.tree.leaves(residual), 0, atol=1e-9)
    dqjax("eig complex.npz -o report.json")
    assert json.loads(Path("report.json").read_text()) == run.json


@pytest.mark.parametrize(
    ("flags", "expected"),
    [("--method all", [-4, 2, 1]), ("-k 2 --which lr", [2, 1]), ("-k 2 --sigma 0.9", [1, 2])],
)
def test_several_pairs(dqjax, flags, expected):
    pairs = dqjax(f"eig real.npz --json {flags}").json["eigenvalues"]
    duals = [{-4: 1.5, 2: 0.5, 1: 3}[value] for value in expected]
    np.testing.assert_allclose([pair["standard"][0] for pair in pairs], expected, atol=1e-9)
    np.testing.assert_allclose([pair["dual"][0] for pair in pairs], duals, atol=1e-9)
    assert dqjax(f"eig real.npz {flags}").out.count("CONVERGED") == len(expected)


def test_a_failed_solve_says_so_and_exits_with_1(dqjax):
    assert dqjax("eig real.npz --method adjoint").code == 0
    code, out, _ = dqjax("eig complex.npz --method adjoint")
    assert code == 1 and "(not converged)" in out and "MAX_ITER" in out and "--max-iter" in out
    run = dqjax("eig real.npz --method power --max-iter 2 --json")
    assert (run.code, run.json["converged"], run.json["eigenvalues"][0]["iterations"]) == (
        1,
        False,
        2,
    )


def test_a_batch_of_float32_complex_matrices_is_solved_in_float64(dqjax):
    standard = np.array([np.diag([3 - 4j, 1]), np.full((2, 2), np.nan)], np.complex64)
    np.savez("batch.npz", standard=standard, dual=np.ones_like(standard))
    run = dqjax("eig batch.npz --method power --json")
    good, bad = run.json["eigenvalues"]
    np.testing.assert_allclose(good["standard"] + good["dual"], [3, -4, 1, 0], atol=1e-9)
    assert (run.code, bad["batch"], bad["status"], bad["residual"]) == (1, [1], "NOT_FINITE", None)
    assert "[0]    3.00000000 − 4.00000000i" in dqjax("eig batch.npz --method power").out


def test_aligned_signs_give_the_spectrum_of_the_plain_graph(dqjax):
    # Four quarter turns multiply to -1. Without that twist the largest eigenvalue is 4.
    Path("ring.g2o").write_text(SQUARE[: SQUARE.rindex("EDGE")])
    for flag, expected in ("", 2 + 2**0.5), ("--align-signs", 4):
        run = dqjax(f"eig ring.g2o --undirected --method power --json {flag}")
        np.testing.assert_allclose(run.json["eigenvalues"][0]["standard"], [expected, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("standard", "dual", "expected"),
    [
        (2, -1e-12, "2.00000000 + 0.00000000ε"),
        (2, 1 + 3j, "2.00000000 + (1.00000000 + 3.00000000i)ε"),
        (-2e-12, -1e-13, "−2.00000000e-12 − 1.00000000e-13ε"),
        (3e12 + 1j, 0, "3.00000000e+12 + 0.00000000e+00ε"),
        (1, 5e8, "1.00000000 + 5.00000000e+08ε"),
        (np.nan, 0, "none"),
    ],
)
def test_eigenvalues_keep_their_digits_at_any_scale(standard, dual, expected):
    assert eigenvalue_text(complex(standard), complex(dual), abs(standard)) == expected


def test_diagnose(dqjax):
    run = dqjax("diagnose complex.npz --json")
    assert run.code == 0 and run.json["rate"] == pytest.approx(2 / 26**0.5)
    assert run.json["power_method_converges"] is True
    assert run.json["adjoint_power_method_converges"] is False
    np.testing.assert_allclose(run.json["spectrum"], [[1, 5], [2, 0], [1, 0]], atol=1e-12)
    assert dqjax("diagnose complex.npz").out.split()[-20:] == run.json["message"].split()[-20:]


def test_balance_gives_the_formation(dqjax):
    run = dqjax("balance square.g2o --json -o placed.g2o")
    assert (run.code, run.json["balanced"], run.json["cycle"]) == (0, True, None)
    np.testing.assert_allclose([p["translation"] for p in run.json["poses"]], CORNERS, atol=1e-14)
    np.testing.assert_allclose(np.abs(run.json["poses"][2]["rotation"]), [0, 0, 0, 1], atol=1e-15)
    vertices = np.loadtxt("placed.g2o", usecols=(2, 3, 4), max_rows=4)
    np.testing.assert_allclose(vertices, CORNERS, atol=1e-14)
    assert "balanced    yes" in dqjax("balance square.g2o").out


def test_balance_names_an_offending_cycle_by_its_ids(dqjax):
    big = 2**60 + 1
    arcs = [(10, 20, 1), (20, big, 1), (10, big, 3), (big, 5, 1)]
    Path("a.g2o").write_text("".join(f"EDGE_SE2 {i} {j} {x} 0 0\n" for i, j, x in arcs))
    run = dqjax("balance a.g2o --json -o placed.g2o")
    assert (run.code, sorted(run.json["cycle"]), run.json["poses"]) == (1, [10, 20, big], None)
    assert run.json["max_defect"] == pytest.approx(0.5)  # half the gap in translation
    assert [(arc["source"], arc["target"]) for arc in run.json["defects"]] == [a[:2] for a in arcs]
    assert "not written" in run.err and not os.path.exists("placed.g2o")
    assert f"{big} → " in dqjax("balance a.g2o").out
    assert dqjax("balance a.g2o --tol 0.6").code == 0


def test_sync_recovers_poses_without_vertices(dqjax):
    Path("arcs.g2o").write_text(SQUARE[SQUARE.index("EDGE") :])
    run = dqjax("sync arcs.g2o --json -o solved.g2o.gz")
    assert run.code == 0 and run.json["converged"] and run.json["cost"] < 1e-18
    np.testing.assert_allclose([p["translation"] for p in run.json["poses"]], CORNERS, atol=1e-10)
    assert dqjax("sync arcs.g2o -o poses.npz").code == 0
    written, saved = dq.read_g2o("solved.g2o.gz").poses, dq.load("poses.npz")
    np.testing.assert_allclose(jax.tree.leaves(written), jax.tree.leaves(saved), atol=1e-14)


def test_sync_on_a_public_graph(dqjax, pose_graphs):
    run = dqjax("sync --json", pose_graphs / "parking-garage.g2o")
    assert run.code == 0 and 1.2625 <= run.json["cost"] <= 1.2 * 1.263
    stopped = dqjax("sync --max-iter 1", pose_graphs / "smallGrid3D.g2o")
    assert stopped.code == 1 and "--max-iter" in stopped.out


def test_a_disconnected_graph_is_named(dqjax):
    named = "2 components: {0, 1, 2, 3}, {77}"
    assert named in dqjax("balance apart.g2o").out
    run = dqjax("eig apart.g2o --method power --undirected")
    assert run.code == 0 and "apart.g2o" in run.err and named in run.err
    Path("two.g2o").write_text("EDGE_SE2 0 1 1 0 0\nEDGE_SE2 7 9 1 0 0\n")
    run = dqjax("sync two.g2o")
    assert run.code == 2 and "two.g2o" in run.err and "2 components: {0, 1}, {7, 9}" in run.err


def test_warnings_go_to_standard_error(dqjax):
    Path("a.g2o").write_text(SQUARE + "VERTEX_XY 9 1 2\n")
    run = dqjax("balance a.g2o --json")
    assert run.json["balanced"]
    assert run.err == "dqjax: warning: a.g2o: ignored 1 unused record(s): 1 VERTEX_XY\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("eig missing.g2o", "missing.g2o: No such file"),
        ("eig .", "Is a directory"),
        ("eig cut.g2o", "cut.g2o, line 10: the line is cut off"),
        ("eig wide.npz", "square matrix, got a DualNumber of shape (2, 3)"),
        ("eig solution.npz", "holds a Solution"),
        ("eig real.npz --undirected", "need a g2o graph"),
        ("eig real.npz --tol nan", "--tol: expected a number"),
        ("eig real.npz --max-iter 0", "--max-iter: expected an integer"),
        ("eig real.npz --sigma x", "--sigma: expected a number"),
        ("eig real.npz -k 4", "k must"),
        ("eig real.npz --method power -k 2", "go with --method eigs"),
        ("eig real.npz --method all --max-iter 5", "takes no --max-iter"),
        ("eig real.npz -o a.txt", "must end in .npz or .mat or .json"),
        ("eig real.npz --plot a.bmp", "must end in .png"),
        ("eig real.npz -o nowhere/a.npz", "there is no folder"),
        ("eig real.npz -o ./real.npz", "would overwrite the input"),
        ("diagnose batch.npz", "one matrix"),
        ("diagnose nan.npz", "NaN"),
        ("sync real.npz", "needs a g2o pose graph"),
        ("balance unnamed", "needs a g2o pose graph"),
    ],
)
def test_mistakes_get_one_message_and_exit_with_2(dqjax, line, cause):
    Path("cut.g2o").write_text(SQUARE[:-20])
    for name in "solution.npz", "unnamed":
        Path(name).write_bytes((DATA / "format-1/solution.npz").read_bytes())
    np.savez("wide.npz", standard=np.ones((2, 3)))
    np.savez("batch.npz", standard=np.ones((2, 3, 3)))
    np.savez("nan.npz", standard=np.full((3, 3, 4), np.nan))
    code, out, err = dqjax(line)
    assert (code, out) == (2, "") and cause in err.splitlines()[-1] and "Traceback" not in err


@pytest.mark.parametrize("line", ["diagnose", "eig --method all"])
def test_dense_work_that_cannot_fit_is_refused(dqjax, monkeypatch, line):
    Path("long.g2o").write_text("".join(f"EDGE_SE2 {i} {i + 1} 1 0 0\n" for i in range(499)))
    monkeypatch.setattr(memory, "capacity", lambda *_: 10**6)
    run = dqjax(f"{line} long.g2o")
    assert run.code == 2 and "GiB" in run.err


@pytest.mark.parametrize(("error", "code"), [(KeyError(), 3), (KeyboardInterrupt(), 130)])
def test_faults_and_interrupts_have_their_own_codes(dqjax, monkeypatch, request, error, code):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(dq, "check_balance", fail)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    run = dqjax("balance square.g2o")
    assert run.code == code and ("Traceback" in run.err) == (code == 3)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("verb", ["", "eig", "diagnose", "balance", "sync", "handeye"])
def test_help_is_ascii_and_lists_the_exit_codes(dqjax, verb):
    run = dqjax(f"{verb} --help")
    assert run.code == 0 and run.out.isascii() and "exit codes" in run.out


@pytest.mark.parametrize(
    ("line", "texts"),
    [
        ("eig complex.npz --method power", ["predicted rate 0.3922", "largest modulus"]),
        ("eig complex.npz", ["Spectrum of the standard part"]),
        ("diagnose complex.npz", ["largest modulus"]),
        ("balance bent.g2o", ["Not balanced", "cycle"]),
        ("sync bent.g2o", ["Input poses", "Synchronised poses", "loop closures", "worst arc"]),
    ],
)
def test_plot(dqjax, line, texts):
    pytest.importorskip("matplotlib")
    assert dqjax(f"{line} --plot a.svg").err == ""
    assert all(f"<!-- {text}" in Path("a.svg").read_text() for text in texts)


def test_without_matplotlib_only_plot_complains(dqjax, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert dqjax("balance square.g2o").code == 0
    code, out, err = dqjax("balance square.g2o --plot a.png")
    assert (code, out) == (2, "") and 'pip install ".[plot]"' in err


def test_progress_shows_on_a_terminal_only_and_is_wiped(monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return is_terminal

        def flush(self):
            if "50%" in self.getvalue():
                seen.set()

    monkeypatch.setattr(terminal, "QUIET_SECONDS", 0)
    for is_terminal in False, True:
        seen = threading.Event()
        monkeypatch.setattr(sys, "stderr", screen := Screen())
        with terminal.progress("reading") as advance:
            advance(0.5)
            assert seen.wait(60 if is_terminal else 0.05) == is_terminal
    *_, line, wipe, end = screen.getvalue().split("\r")
    assert line.startswith("reading 50% (") and (wipe, end) == (" " * len(line), "")


def python(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(DATA.parents[1]), "PYTHONIOENCODING": "ascii"}
    environment.pop("JAX_ENABLE_X64", None)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.run([sys.executable, *arguments], env=environment, check=False, **options)


def test_a_new_process_starts_no_gpu(dqjax, monkeypatch):
    """JAX would start the one that it is told to, and fail where there is none."""
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    program = "import dqjax.cli, jax; code = dqjax.cli.main(); print(code, jax.default_backend())"
    assert python("-c", program, "eig", "complex.npz").stdout.split()[-2:] == ["0", "cpu"]


def test_a_new_process_computes_in_float64_and_can_print_ascii(dqjax):
    done = python("-m", "dqjax", "eig", "complex.npz", "--method", "power")
    assert (done.returncode, done.stderr) == (0, "")
    assert "1.00000000 + 5.00000000i + (-2.00000000 - 4.00000000i)eps" in done.stdout


@pytest.mark.skipif(not os.path.exists("/dev/stdin"), reason="needs /dev/stdin")
def test_pipes_in_and_a_closed_pipe_out(dqjax):
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "dqjax", "sync", "/dev/stdin", "-o", "a.g2o", input=SQUARE, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "") and dq.read_g2o("a.g2o").num_arcs == 5
