"""From the file on the command line to a graph or a matrix."""

import argparse
import os
import warnings

import jax
import numpy as np

import dqjax as dq
from dqjax.algebra.dual import Dual
from dqjax.cli.arguments import ARCHIVES
from dqjax.cli.report import counted
from dqjax.cli.terminal import computing, progress
from dqjax.graphs.connectivity import components, describe_components
from dqjax.graphs.graph import Graph
from dqjax.io import matlab, npz
from dqjax.io.archives import load
from dqjax.io.g2o_reader import GraphFile, read_file
from dqjax.operators.sparse import SparseMatrix


def is_archive(path: str) -> bool:
    if path.lower().endswith(ARCHIVES):
        return True
    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    with open(path, "rb") as file:
        return file.read(8).startswith((npz.MAGIC, matlab.MAGIC))


def file_from(path: str, with_leeway: bool = False) -> GraphFile:
    if is_archive(path):
        raise ValueError(f"{path}: this command needs a g2o pose graph, not an .npz or .mat file")
    with progress("reading") as advance:
        file = read_file(path, advance, with_leeway)
    for tag, unused in file.unused.items():
        if unused.like_arcs:
            raise ValueError(
                f"{path}, line {unused.first_line}: {tag} looks like an arc, but is no kind that "
                "dqjax reads. Correct the tag, or to go on without it put # before its "
                + counted(unused.count, "line")
            )
    return file


def graph_from(path: str) -> Graph:
    return file_from(path).graph


def describe(graph: Graph) -> str:
    return f"{counted(graph.num_nodes, 'node')}, {counted(graph.num_arcs, 'arc')}"


def matrix_from(args: argparse.Namespace) -> tuple[Dual | SparseMatrix, str]:
    """The square matrix in float64, sparse if it comes from a graph, and a line about it."""
    if is_archive(args.file):
        return _stored_matrix(args)
    graph = graph_from(args.file)
    if components(graph).any():
        warnings.warn(
            f"{args.file}: the graph is disconnected, with {describe_components(graph)}. "
            "Its spectrum is the union of theirs",
            stacklevel=1,
        )
    with computing("building the Laplacian"):
        graph = dq.align_signs(graph) if args.align_signs else graph
        A = dq.laplacian(graph, sparse=True, directed=not args.undirected)
    arcs = "both ways" if args.undirected else "directed"
    signs = "aligned" if args.align_signs else "as stored"
    return A, f"Laplacian of {describe(graph)} ({arcs}, signs {signs})"


def _stored_matrix(args: argparse.Namespace) -> tuple[Dual | SparseMatrix, str]:
    if args.undirected or args.align_signs:
        raise ValueError(f"{args.file}: --undirected and --align-signs need a g2o graph")
    with progress("reading"):
        A = load(args.file)
    kind = type(A).__name__
    if isinstance(A, dq.Solution):
        raise ValueError(f"{args.file}: the file holds a Solution, not a matrix")
    if len(A.shape) < 2 or A.shape[-1] != A.shape[-2] or 0 in A.shape:
        raise ValueError(
            f"{args.file}: expected a square matrix, got a {kind} of shape {A.shape}. "
            "The arrays of a quaternion matrix have shape (n, n, 4), the others (n, n)"
        )
    return jax.tree.map(_widened, A), f"{kind} of shape {A.shape}"


def _widened(leaf: jax.Array) -> jax.Array:
    if leaf.dtype not in (np.float32, np.complex64):
        return leaf
    return jax.device_put(np.asarray(leaf, np.result_type(leaf.dtype, np.float64)))
