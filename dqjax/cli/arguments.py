"""The command's arguments and help. The help is ASCII, so that any terminal can show it."""

from __future__ import annotations

import argparse
import cmath
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from dqjax import __version__
from dqjax.io.trajectory_writer import TRAJECTORIES

if TYPE_CHECKING:
    _Commands = argparse._SubParsersAction[argparse.ArgumentParser]  # argparse has no public name

ARCHIVES = (".npz", ".mat")
GRAPHS = (".g2o", ".g2o.gz")
OUTPUTS = {
    "eig": (*ARCHIVES, ".json"),
    "diagnose": (".json",),
    "balance": (*GRAPHS, *TRAJECTORIES, *ARCHIVES, ".json"),
    "sync": (*GRAPHS, *TRAJECTORIES, *ARCHIVES, ".json"),
    "handeye": (".json",),
}
_UNITS = ("m", "cm", "mm")
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")

_EXIT_CODES = """\
exit codes:
    0  success
    1  a solve did not converge (eig, sync, handeye), or the graph is not balanced (balance)
    2  wrong arguments, or a file that is missing, damaged, too large or unsuitable
    3  a fault in dqjax
  130  interrupted
"""
_MATRIX_FILE = (
    "a g2o pose graph (plain or gzip), whose Laplacian is taken; or a square matrix in "
    ".npz or .mat, from dq.save or with the arrays 'standard' and 'dual'"
)
_GRAPH_FILE = "a g2o or TORO pose graph, 3D or planar, plain or gzip"


def _tolerance(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number from 0 up, such as 1e-10; got {text!r}")


def _count(text: str) -> int:
    try:
        if 1 <= (value := float(text)) < 2**31 and value.is_integer():
            return int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected an integer from 1 to 2^31 - 1; got {text!r}")


def _seconds(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected seconds, such as -0.017; got {text!r}")


def _shift(text: str) -> complex:
    try:
        if cmath.isfinite(value := complex(text.replace(" ", "").replace("i", "j"))):
            return value if value.imag else value.real
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number such as 0.5 or 2+1i; got {text!r}")


def _command(
    commands: _Commands, name: str, summary: str, file: str | None, examples: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=f"examples:\n{examples}\n\n{_EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # an abbreviation would break when a later option shares it
    )
    if file is not None:
        parser.add_argument("file", metavar="FILE", help=file)
    parser.set_defaults(parser=parser)
    return parser


def _laplacian_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for graphs")
    group.add_argument(
        "--undirected",
        action="store_true",
        help="take every arc both ways, which makes the Laplacian Hermitian",
    )
    group.add_argument(
        "--align-signs",
        action="store_true",
        help="choose between q and -q on each arc so that the arcs agree around cycles; "
        "without this the signs are used as stored",
    )


def _result_options(parser: argparse.ArgumentParser, output: str, plot: str) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--json", action="store_true", help="print the report as JSON")
    group.add_argument("-o", "--output", metavar="FILE", help=f"write {output}")
    group.add_argument("--plot", metavar="FILE", help=f"draw {plot} ({', '.join(PICTURES)})")


def _eig(commands: _Commands) -> None:
    parser = _command(
        commands,
        "eig",
        "find the dominant eigenvalue, or others, of a matrix or a graph's Laplacian",
        _MATRIX_FILE,
        "  dqjax eig graph.g2o\n"
        "  dqjax eig matrix.npz --method power --tol 1e-10 --plot residuals.png\n"
        "  dqjax eig graph.g2o --undirected --align-signs -k 3 --sigma -0.01",
    )
    add = parser.add_argument
    add(
        "--method",
        choices=["dominant", "power", "adjoint", "eigs", "all"],
        help="dominant (the default) picks a method for the dominant pair; power and adjoint are "
        "the two power methods; eigs finds K pairs; all finds every pair, with a dense matrix",
    )
    add(
        "--tol",
        type=_tolerance,
        help="absolute bound on the residual (default: follows the scale of the matrix)",
    )
    add("--max-iter", type=_count, metavar="N", help="limit on power steps or Krylov products")
    add(
        "--allow-defective",
        action="store_true",
        help="where tied blocks make the matrix defective, as in a graph without cycles, call a "
        "pair converged if its residual passes",
    )
    group = parser.add_argument_group("for --method eigs, which each of these implies")
    group.add_argument("-k", type=_count, help="the number of pairs (default: 1)")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument(
        "--which",
        choices=["LM", "LR", "SR"],
        type=str.upper,
        help="largest magnitude (the default), largest real part or smallest real part",
    )
    choice.add_argument("--sigma", type=_shift, help="nearest to this number, such as 0.5 or 2+1i")
    _laplacian_options(parser)
    _result_options(
        parser,
        "the solution with its vectors (.npz, .mat) or the report (.json)",
        "the spectrum, and a power method's residuals",
    )


def _handeye(commands: _Commands) -> None:
    parser = _command(
        commands,
        "handeye",
        "calibrate a camera against a robot's hand from two logs of poses, by solving A X = Z B",
        None,
        "  dqjax handeye hand.tum camera.tum --plot residuals.png\n"
        "  dqjax handeye robot.csv target.csv --hand-unit mm --invert camera",
    )
    add = parser.add_argument
    add(
        "hand",
        metavar="HAND",
        help="A, the hand in the robot's base: a TUM, KITTI, EuRoC or VINS file, rows of 4 x 4 "
        "matrices, or a log whose header names the columns, such as time x y z qx qy qz qw",
    )
    add(
        "camera",
        metavar="CAMERA",
        help="B, likewise. For a camera on the hand it is the camera in the target, and X is the "
        "camera in the hand. For a fixed camera it is the marker in the camera, and Z is the "
        "camera in the base",
    )
    add(
        "--pair",
        choices=["row", "time"],
        help="pair the poses row by row, or interpolate the hand at the camera's times (default: "
        "by row if the logs are equally long, unless their times fit clearly better)",
    )
    add(
        "--offset",
        type=_seconds,
        metavar="SECONDS",
        help="add this to the camera's times, and pair by time (default: estimate it)",
    )
    add(
        "--invert",
        choices=["hand", "camera"],
        action="append",
        default=[],
        help="invert that log's poses, as for a target in a camera on the hand",
    )
    for side in "hand", "camera":
        add(f"--{side}-unit", choices=_UNITS, help="of lengths (default: the header's, or else m)")
    _result_options(parser, "the report (.json), with quaternions as w x y z", "the residuals")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dqjax",
        description="Dual quaternion eigenvalues, pose graphs and calibration, in float64.\n"
        "Each command has its own --help.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dqjax {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", required=True)
    _eig(commands)

    diagnose = _command(
        commands,
        "diagnose",
        "say whether the power methods converge on a matrix, how fast, and why",
        _MATRIX_FILE,
        "  dqjax diagnose graph.g2o --plot spectrum.png",
    )
    diagnose.add_argument(
        "--tol",
        type=_tolerance,
        help="call the verdict uncertain within this relative distance of another",
    )
    _laplacian_options(diagnose)
    _result_options(diagnose, "the report (.json)", "the spectrum")

    balance = _command(
        commands,
        "balance",
        "check whether a graph's relative poses can all be met",
        _GRAPH_FILE,
        "  dqjax balance formation.g2o --tol 1e-4 --output placed.g2o",
    )
    balance.add_argument(
        "--tol",
        type=_tolerance,
        help="the largest defect to accept on an arc (default: what the rounding of the "
        "file's digits can add up to round its cycle)",
    )
    _result_options(
        balance,
        "the formation if there is one, with the graph (.g2o, .g2o.gz) or alone (.tum, .kitti, "
        ".npz, .mat); or the report (.json)",
        "the formation, or an offending cycle",
    )

    sync = _command(
        commands,
        "sync",
        "recover poses from a graph's noisy relative poses, with no starting guess",
        _GRAPH_FILE,
        "  dqjax sync graph.g2o --output solved.g2o --plot poses.png\n"
        "  dqjax sync graph.g2o --cost g2o --robust",
    )
    sync.add_argument(
        "--cost",
        choices=["chordal", "g2o", "gtsam"],
        default="chordal",
        type=str.lower,
        help="chordal (the default) gives each arc one weight for rotation and one for "
        "translation; g2o and gtsam go on to the "
        "least chi^2 under the whole information matrices, as those programs measure it",
    )
    sync.add_argument("--robust", action="store_true", help="find wrong arcs, and drop them")
    sync.add_argument(
        "--certify",
        action="store_true",
        help="prove that the chordal cost is the global minimum, or give a lower bound",
    )
    sync.add_argument("--max-iter", type=_count, metavar="N", help="limit on the steps of descent")
    _result_options(
        sync,
        "the poses, with the graph (.g2o, .g2o.gz) or alone (.tum, .kitti, .npz, .mat); or the "
        "report (.json)",
        "the poses beside the input's",
    )
    _handeye(commands)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The checked arguments. Like argparse, raises SystemExit after help or a mistake."""
    args = _parser().parse_args(argv)
    refuse = args.parser.error
    for flag, path, endings in (
        ("--output", args.output, OUTPUTS[args.command]),
        ("--plot", args.plot, PICTURES),
    ):
        if path is not None and not path.lower().endswith(endings):
            refuse(f"the name after {flag} must end in {' or '.join(endings)}; got {path!r}")
    if args.command == "sync" and args.certify and args.cost != "chordal":
        refuse("only the chordal cost has a certificate: run --certify without --cost")
    if args.command == "handeye" and args.pair == "row" and args.offset is not None:
        refuse("--offset goes with --pair time, not row")
    if args.command == "eig":
        several = any(option is not None for option in (args.k, args.which, args.sigma))
        args.method = args.method or ("eigs" if several else "dominant")
        if several and args.method != "eigs":
            refuse(f"-k, --which and --sigma go with --method eigs, not {args.method}")
        if args.allow_defective and args.method not in ("dominant", "eigs"):
            refuse(f"--allow-defective goes with --method dominant or eigs, not {args.method}")
        if args.method == "all" and args.max_iter is not None:
            refuse("--method all does not iterate, so it takes no --max-iter")
    return args
