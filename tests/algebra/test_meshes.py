"""Sharded programs give the unsharded result, and no program gives a CPU's LAPACK a batch."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from dqjax import DualNumber, linalg, rigid
from tests import reference as ref
from tests.algebra.on_meshes import with_gradient

pytestmark = pytest.mark.usefixtures("on_cpu")


def test_two_devices():
    command = [sys.executable, "-W", "error::DeprecationWarning", "-m", "tests.algebra.on_meshes"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], timeout=600).returncode == 0


def factorizations(A):
    smooth = with_gradient(lambda A: (linalg.solve(A, A[0]), linalg.cholesky(A)))
    return smooth(A), linalg.inv(A), linalg.qr(A), linalg.det(A)


@pytest.mark.parametrize(
    ("function", "A"),
    [
        (jax.vmap(factorizations), ref.gaussian(0, 5, 7, 2, 2, kind=DualNumber)),
        (with_gradient(rigid.mean), ref.gaussian(0, 5, 2)),
        (lambda A: (linalg.pinv(A), linalg.quaternion_norm(A.dual, 2)), ref.gaussian(0, 5, 25, 25)),
    ],
)
def test_lapack_gets_one_matrix_at_a_time(function, A):
    """Two batched calls in one program can wait for each other for ever."""
    text = jax.jit(function).lower(A).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<((?:\d+x)+)", text)
    assert shapes and all(shape.count("x") == 2 for shape in shapes)
