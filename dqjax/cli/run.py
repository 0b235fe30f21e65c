"""One run of the command: from arguments to files, messages and an exit code."""

import argparse
import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

import jax

from dqjax.algebra.dual import DualQuaternion
from dqjax.cli import balance, eigenvalues, hand_eye, sync
from dqjax.cli.arguments import ARCHIVES, parse
from dqjax.cli.report import Report
from dqjax.cli.terminal import progress, show
from dqjax.io.archives import save
from dqjax.io.atomic import replacing
from dqjax.io.g2o_writer import write_g2o
from dqjax.io.trajectory_writer import TRAJECTORIES, write_trajectory
from dqjax.plot import require_matplotlib

SUCCESS, FAILURE, BAD_INPUT, FAULT, INTERRUPTED = 0, 1, 2, 3, 130

_COMMANDS = {
    "eig": eigenvalues.eig,
    "diagnose": eigenvalues.diagnose,
    "balance": balance.balance,
    "sync": sync.sync,
    "handeye": hand_eye.hand_eye,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``dqjax`` with these arguments, by default the process's, and return its exit code."""
    try:
        args = parse(argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else SUCCESS
    # The command computes on the CPU. Merely to start a GPU would take some of its memory, but a
    # program that calls this with arguments of its own may want one.
    if argv is None:
        jax.config.update("jax_platforms", "cpu")
    previous = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        with warnings.catch_warnings(), jax.default_device("cpu"):
            warnings.simplefilter("always", UserWarning)
            notes: list[str] = []
            warnings.showwarning = lambda message, *_, **__: notes.append(str(message))
            try:
                return _run(args, notes)
            finally:
                _warn(notes)
    except KeyboardInterrupt:
        show("dqjax: interrupted", sys.stderr)
        return INTERRUPTED
    except Exception as error:
        cause = _users_mistake(error)
        if cause is None:
            traceback.print_exc()
        show(f"dqjax: error: {cause or 'this is a fault in dqjax; please report it'}", sys.stderr)
        return BAD_INPUT if cause else FAULT
    finally:
        jax.config.update("jax_enable_x64", previous)


def _users_mistake(error: Exception) -> str | None:
    """The message for an error that lies in the input or the machine, and None for a fault."""
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return str(error) or "out of memory"
    if isinstance(error, jax.errors.JaxRuntimeError):
        exhausted = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
        return f"out of memory ({str(error).splitlines()[0]})" if exhausted else None
    if isinstance(error, ImportError):
        return str(error) if error.name == "matplotlib" else None
    return str(error) if isinstance(error, (ValueError, OSError)) else None


def _warn(notes: list[str]) -> None:
    """Warnings wait until here so that they do not land in a line of progress."""
    for note in dict.fromkeys(notes):
        show(f"dqjax: warning: {note}", sys.stderr)
    notes.clear()


def _run(args: argparse.Namespace, notes: list[str]) -> int:
    # Find out before the work, not after it, that its results have nowhere to go.
    sources = [args.hand, args.camera] if args.command == "handeye" else [args.file]
    for path in filter(None, (args.output, args.plot)):
        _check_destination(path, sources)
    if args.plot:
        require_matplotlib()
    report = _COMMANDS[args.command](args)
    _warn(notes)
    try:
        show(report.json() if args.json else report.text, sys.stdout)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())  # Python flushes again at exit
    if args.output:
        with progress("writing"):
            _write(args.output, report)
    if args.plot:
        with progress("drawing"):
            _draw(args.plot, report)
    return SUCCESS if report.success else FAILURE


def _check_destination(path: str, sources: list[str]) -> None:
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise ValueError(f"{path}: there is no folder {folder}")
    if os.path.isdir(path):
        raise ValueError(f"{path}: this is a folder; name a file")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"{path}: no permission to write in {folder}")
    if os.path.exists(path) and any(os.path.samefile(path, source) for source in sources):
        raise ValueError(f"{path}: this would overwrite the input; choose another name")


def _write(path: str, report: Report) -> None:
    if path.lower().endswith(".json"):
        with replacing(path) as file:
            file.write(f"{report.json()}\n".encode())
    elif report.result is None:
        warnings.warn(f"{path} was not written, as there is no formation", stacklevel=1)
    elif report.graph is None or path.lower().endswith(ARCHIVES):
        save(path, report.result)
    elif path.lower().endswith(TRAJECTORIES):
        assert isinstance(report.result, DualQuaternion)
        write_trajectory(path, report.result, report.graph.node_ids)
    else:
        assert isinstance(report.result, DualQuaternion)
        write_g2o(path, report.graph, report.result)
        for caution in report.cautions:
            warnings.warn(caution, stacklevel=1)


def _draw(path: str, report: Report) -> None:
    from matplotlib.figure import Figure  # not pyplot, which would look for a display

    figure = Figure(layout="constrained")
    report.draw(figure)
    with replacing(path) as file:
        figure.savefig(file, format=path.rpartition(".")[2].lower(), dpi=150)
