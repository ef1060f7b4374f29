"""The command line and the output that all of these scripts share."""

import argparse
import resource
from pathlib import Path

import numpy as np


def arguments(description, experiments=(), extend=lambda parser: None):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="use the paper's sizes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/papers"), help="folder to write to")
    if experiments:
        parser.add_argument("--only", type=int, nargs="+", choices=experiments, default=experiments)
    extend(parser)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def generator(args, *labels):
    """Give each problem a stream of its own, so that it is the same in any selection."""
    return np.random.default_rng([args.seed, *labels])


def write_table(args, name, header, rows):
    """Print a Markdown table row by row as `rows` yields, and keep it in the output folder."""
    print(f"\n{name}")
    with (args.out / f"{name}.md").open("w", encoding="utf-8") as file:

        def emit(cells):
            line = "| " + " | ".join(map(str, cells)) + " |"
            print(line, flush=True)
            print(line, file=file, flush=True)

        emit(header)
        emit(["---"] * len(header))
        for row in rows:
            emit(row)


def write_figure(args, name, curves, xlabel, ylabel, log=True):
    """Draw {label: (x, y)} into the output folder."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print(f'{name}.png needs matplotlib: pip install ".[plot]" in a clone of psqp')
        return
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    for label, (x, y) in curves.items():
        axes.plot(x, y, label=label)
    axes.legend()
    figure.savefig(args.out / f"{name}.png", dpi=130)


def peak_memory():
    """Return the most that this process has held so far, in GB (Linux counts it in kB)."""
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}"
