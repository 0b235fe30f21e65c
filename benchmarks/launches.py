"""How many kernels a GPU would launch in one call, and how often it would wait for the host.

Each loop and branch gets a tag. The CUDA compiler tells how many kernels lie in each, and a run of
the same program on the CPU tells how often each is entered.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.mlir import ir

_CONTROL = "stablehlo.while", "stablehlo.case", "stablehlo.if"
# These only name or pass on a buffer. Any other instruction is a kernel, a copy or a library call.
_FREE = "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"
# For each tag, how often a loop's condition and its body have run, or each side of a branch.
Turns = dict[str, list[int]]


class Count(NamedTuple):
    launches: float
    waits: float
    turns: float  # of the loop of unknown length that has the most, such as the QR algorithm's
    per_turn: float  # the launches in each of those


def _operations(operation: Any) -> Iterator[Any]:
    for region in operation.regions:
        for block in region.blocks:
            for inner in list(block.operations):
                yield inner.operation
                yield from _operations(inner.operation)


def _tagged(module: Any) -> Iterator[tuple[str, Any]]:
    """Each loop and branch, named by its types and by its place among those that share them."""
    seen: Counter[str] = Counter()
    for operation in _operations(module.operation):
        if operation.name in _CONTROL:
            kind = f"{hash((operation.name, *map(str, operation.results.types))):x}"
            seen[kind] += 1
            yield f"{kind}.{seen[kind]}", operation


def tagged_text(lowered: jax.stages.Lowered) -> str:
    """The compiled program, in which the loops and branches carry their tags."""
    module = lowered.compiler_ir()
    with module.context:
        for tag, operation in _tagged(module):
            label = ir.DictAttr.get({"tag": ir.StringAttr.get(tag)})
            operation.attributes["mhlo.frontend_attributes"] = label
    return lowered.compile().as_text()


def with_turns(function: Callable[..., Any], *arguments: Any) -> Callable[..., tuple[Any, Turns]]:
    """The function, compiled for such arguments, which now also returns its turns."""
    entered: Counter[int] = Counter()

    def counted(*arguments: Any) -> Any:
        jax.debug.callback(lambda place: entered.update([int(place)]), np.int32(-1))
        return function(*arguments)

    lowered = jax.jit(counted).lower(*arguments)
    module, places, number = lowered.compiler_ir(), {}, 0
    with module.context:
        # Each region starts with a copy of that callback, which passes the region's own number.
        call = next(x for x in _operations(module.operation) if x.name == "stablehlo.custom_call")
        for tag, operation in list(_tagged(module)):
            places[tag] = range(number, number := number + len(operation.regions))
            for place, region in zip(places[tag], operation.regions, strict=True):
                start = ir.InsertionPoint.at_block_begin(region.blocks[0])
                constant = call.operands[0].owner.clone(start)
                constant.attributes["value"] = ir.Attribute.parse(f"dense<{place}> : tensor<i32>")
                call.clone(start).operands[0] = constant.results[0]
    # A CPU would otherwise put small loops in kernels of their own, which cannot call back.
    program = lowered.compile({"xla_disable_hlo_passes": "small-while-loop-hoisting"})

    def run(*arguments: Any) -> tuple[Any, Turns]:
        entered.clear()
        result = jax.block_until_ready(program(*arguments))
        jax.effects_barrier()
        return result, {tag: [entered[place] for place in own] for tag, own in places.items()}

    return run


def _called(line: str) -> list[str]:
    """The computations that an instruction runs, in the order of its regions."""
    if branches := re.search(r"branch_computations=\{(.*?)\}", line):
        return re.findall(r"[\w.\-]+", branches[1])
    keys = "condition", "body", "false_computation", "true_computation", "to_apply"
    return [name for key in keys for name in re.findall(rf"{key}=%?([\w.\-]+)", line)]


def count(text: str, turns: Turns) -> Count:
    """The launches and waits of a compiled program. A call to a library is one launch.

    The GPU waits at each branch, and at each test of a loop whose length XLA does not know. Where
    XLA has made copies of a loop or branch, they share its turns evenly.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))
    copies = Counter(re.findall(r' (?:while|conditional)\(.*tag="(.*?)"', text))

    def visit(name: str, times: float) -> np.ndarray:
        total, own = np.zeros(2), 0
        for line in bodies[name].splitlines():
            opcode, inner = re.findall(r" ([a-z\-]+)\(", line)[0], _called(line)
            if opcode == "call":
                total += visit(inner[0], times)
            elif opcode not in ("while", "conditional"):
                own += opcode not in _FREE
            elif length := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                total += visit(inner[1], times * int(length[1]))
            else:
                tag = re.findall(r'tag="(.*?)"', line)[0]
                runs = [x / copies[tag] for x in turns[tag]]
                launches, waits = sum(map(visit, inner, runs))
                if opcode == "while" and runs[1]:
                    loops.append((runs[1], launches / runs[1]))
                total += launches, waits + (runs[0] if opcode == "while" else sum(runs))
        return total + (own * times, 0)

    loops = [(0.0, 0.0)]
    total = visit(re.findall(r"^ENTRY %?([\w.\-]+)", text, re.M)[0], 1)
    return Count(*map(float, (*total, *max(loops))))
