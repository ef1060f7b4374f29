"""Measure what README.md and docs/benchmarks.md publish, and write it into them.

A run that was stopped resumes. Its results are kept under a digest of the source, so results of
different code are never mixed. A part that lacks a peer or its problems is skipped, and its
tables stay as they are.
"""

import argparse
import shutil
import time
from pathlib import Path

import parts
import shapes
from publishing import HERE, Absent, Bench

import psqp

PARTS = {
    "shapes": shapes.shapes,
    "small": parts.small,
    "large": parts.large,
    "profile": parts.profile,
    "units": parts.units,
    "applications": parts.applications,
    "bounds": parts.bounds,
    "dust": parts.dust,
    "thesis": parts.thesis,
    "start-up": parts.start_up,
}


def run_parts(bench, chosen):
    """Run and publish each part, and return the names of those that were skipped."""
    skipped = []
    for name, part in chosen.items():
        print(f"{name}: running", flush=True)
        started = time.perf_counter()
        try:
            blocks = part(bench)
        except Absent as reason:
            print(f"{name}: skipped, and its tables are kept, because {reason}", flush=True)
            skipped.append(name)
        else:
            bench.publish(blocks | {"machine": parts.machine(bench)})
            print(f"{name}: written after {time.perf_counter() - started:.0f} s", flush=True)
    return skipped


def scratch_copy(folder):
    """Copy the two pages into the folder, and return it."""
    (folder / "docs").mkdir(parents=True, exist_ok=True)
    for page in "README.md", "docs/benchmarks.md":
        shutil.copy(HERE.parent / page, folder / page)
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"by default all: {', '.join(PARTS)}")
    add("--trial", type=int, metavar="K", help="take every K-th problem, and write to a copy")
    add("--jobs", type=int, help="solves at a time; by default one for each core")
    add("--out", type=Path, default=HERE.parent / "runs" / "bench", help="for the run folders")
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; the parts are {', '.join(PARTS)}")
    if args.trial is None:
        bench = Bench(args.out, HERE.parent, jobs=args.jobs)
    elif args.trial < 1:
        parser.error("--trial must be at least 1")
    else:
        folder = scratch_copy(args.out / f"trial-{args.trial}")
        bench = Bench(folder, folder, args.trial, args.jobs)
    psqp.compile()  # Otherwise each of the lab's processes would compile the same kernels.
    skipped = run_parts(bench, {name: PARTS[name] for name in args.parts or PARTS})
    print(f"The pages are in {bench.pages}, and the run folders in {bench.folder}.")
    if skipped:
        print(f"Skipped: {', '.join(skipped)}.")


if __name__ == "__main__":
    main()
