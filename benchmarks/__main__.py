"""Run the benchmarks, and print their figures as a Markdown table."""

import argparse
import os
from pathlib import Path

from benchmarks import report
from benchmarks.harness import in_new_process

GROUPS = ("sweep", "graphs", "pose_graphs", "eigensolvers", "algebra", "power", "batches", "sparse")
GROUPS += ("fallbacks", "tracking", "synchronization", "formations", "files", "hand_eye")
GROUPS += ("compilation",)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to see that it works")
    parser.add_argument("--chart", type=Path, help="draw the speeds over the peers here")
    args = parser.parse_args()
    if unknown := set(args.groups) - {*GROUPS, "kernels"}:  # that one needs NVIDIA's compiler
        parser.error(f"no such group: {', '.join(sorted(unknown))}")

    # Some benchmarks start processes, which need their share of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(report.machine(), end="\n\n")
    if args.quick:
        print("Quick mode: the inputs are tiny, so the targets do not apply.\n")
    print(report.HEADER, flush=True)
    rows = []
    for group in args.groups or GROUPS:
        # In a process that another group has used, some rows of either side run far slower.
        rows += in_new_process(report.printed, group, args.quick)
    if args.chart:
        report.chart(rows, args.chart)


if __name__ == "__main__":
    main()
