"""What a release offers, for test_promises.py to compare with a later one.

To record one, run this file with that release's package on the path: ``release.py FOLDER``.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import jax
import numpy as np

import dqjax as dq
from dqjax.cli import main

VALUES = dq.DualNumber, dq.DualComplex, dq.DualQuaternion
OPERATORS = "add sub mul truediv matmul radd rsub rmul rtruediv rmatmul pow neg pos abs"
PROTOCOLS = "bool len iter getitem"
SPECIAL = {f"__{name}__" for name in f"{OPERATORS} {PROTOCOLS}".split()}
# Members that the reference never listed.
INTERNAL = {"ring", "from_parts", "map_parts", "identity"}


def objects():
    """One of every kind of public object that can be pickled."""
    key = jax.random.key(0)
    graph = dq.random.cycle(key, 4)
    named = dq.Graph(
        4,
        graph.source,
        graph.target,
        graph.weight,
        gain=[1, 2, 3, 4],
        information=np.tile(np.eye(6), (4, 1, 1)),
        node_ids=[3, 5, 8, 2**40],
    )
    A = dq.laplacian(graph)
    return {
        **{kind.__name__: dq.random.normal(key, (2, 1), kind=kind) for kind in VALUES},
        "graph": graph,
        "graph with ids": named,
        "padded graph": named.pad(6, 7),
        "batch of graphs": dq.stack_graphs([graph, dq.random.wheel(key, 5)]),
        "sparse matrix": dq.laplacian(graph, sparse=True),
        "solution": dq.power_method(A, max_iter=120, history=True),
        "several pairs": dq.eig(A),
        "status": dq.Status.DEFECTIVE,
        "diagnosis": dq.diagnose(A),
        "jordan form": dq.jordan_form(A),
        "balance": dq.check_balance(graph.with_weight(dq.random.unit(key, 4))),
        "simulation": dq.simulate_formation(graph, dq.ones(4), steps=3),
        "rate": dq.formation_rate(graph),
        "synchronization": dq.synchronize(graph),
    }


def plain(x):
    """Numbers as NumPy arrays, and dual values as lists of their parts."""
    if isinstance(x, VALUES):
        return [np.asarray(x.standard), np.asarray(x.dual)]
    if isinstance(x, (list, tuple)):
        return [plain(item) for item in x]
    return np.asarray(x) if isinstance(x, (jax.Array, np.generic)) else x


def parameters(function):
    """Name, kind and default of each, where "..." stands for no default."""
    listed = inspect.signature(function).parameters.values()
    return [
        [
            p.name,
            p.kind.name,
            "..." if p.default is p.empty else getattr(p.default, "__name__", repr(p.default)),
        ]
        for p in listed
        if p.name not in ("self", "cls")
    ]


def documented(name):
    """Whether the release's manual or its reference names this member."""
    pages = (Path(dq.__file__).parents[1] / "docs").glob("*.md")
    text = " ".join(page.read_text(encoding="utf-8") for page in pages)
    return name not in INTERNAL and re.search(rf"[`.]{name}\b", text) is not None


def members(cls):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    return [name for name in sorted({*dir(cls), *fields}) if name[0] != "_" and documented(name)]


def owners(found):
    """The public namespaces and classes by name. Results have theirs through an example."""
    modules = {f"dq.{name}": getattr(dq, name) for name in ("linalg", "random", "rigid", "plot")}
    classes = {type(x).__name__: type(x) for x in found.values()}
    return {"dq": dq, **modules, **classes, "Operator": dq.Operator, "at": type(dq.ones(1).at)}


def interface(found):
    listing = {}
    for label, owner in owners(found).items():
        if inspect.ismodule(owner):
            names = owner.__all__
        elif owner is dq.Status:
            names = [*dq.Status.__members__, "message"]
        else:
            names = members(owner) + sorted(SPECIAL & set(dir(owner)))
        for name in names:
            member = getattr(owner, name, None)
            called = callable(member) and name not in SPECIAL and member is not dq.Status
            listing[f"{label}.{name}"] = parameters(member) if called else None
    return listing


def contents(x):
    """What a user reads off an object, but for its messages."""
    if isinstance(x, dq.Status):
        return {"value": x.value, "name": x.name}
    read = {name: getattr(x, name) for name in members(type(x)) if name not in ("at", "message")}
    return {name: plain(value) for name, value in read.items() if not callable(value)}


def help_words(*command):
    """The flags, commands and choices that ``--help`` shows."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    flags = re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", text.getvalue(), re.M)
    choices = re.findall(r"\{([\w,]+)\}", text.getvalue())
    return sorted({*flags, *(word for group in choices for word in group.split(","))})


def record(folder):
    jax.config.update("jax_enable_x64", True)
    found = objects()
    saved = {name: (pickle.dumps(x), contents(x)) for name, x in found.items()}
    (folder / "objects.pickle").write_bytes(pickle.dumps(saved))
    commands = ["", *(word for word in help_words() if word[0] != "-")]
    tables = {
        "interface": interface(found),
        "command": {name: help_words(*name.split()) for name in commands},
        "statuses": {status.name: status.value for status in dq.Status},
    }
    for name, table in tables.items():
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
