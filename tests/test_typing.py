"""What an editor tells a user about the library is so."""

import subprocess
import sys
from pathlib import Path

import jax
import pytest

from tests import typed_program

ROOT = Path(__file__).parents[1]


def test_a_user_program_passes_mypy_strict():
    pytest.importorskip("mypy")
    # Only the program is held to --strict, as it would be with the library installed.
    options = ["--strict", "--follow-imports=silent", "--cache-dir=.mypy_cache/user"]
    command = [sys.executable, "-m", "mypy", *options, typed_program.__file__]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_its_values_have_the_stated_types(monkeypatch):
    def check(value, stated):
        assert isinstance(value, stated)

    monkeypatch.setattr(typed_program, "assert_type", check)
    jax.eval_shape(typed_program.main)
