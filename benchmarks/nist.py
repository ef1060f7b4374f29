"""Fit NIST's 27 certified nonlinear regressions from both starts, without derivatives.

    python benchmarks/nist.py FOLDER

The folder holds the .dat files of NIST's Statistical Reference Datasets. A fit is right if its sum
of squares is within 1e-5 of the certified one, or below 1e-18 of the data's.
"""

import argparse
import re
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy import cos, exp, pi, sin

import psqp


def decays(b, x):
    return exp(-np.outer(x, b[1::2])) @ b[::2]


def peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5)
    )


def rational(b, x):
    above = (len(b) + 1) // 2
    return np.polyval(b[above - 1 :: -1], x) / (1 + x * np.polyval(b[: above - 1 : -1], x))


def cycles(b, x):
    waves = (12, b[1], b[2]), b[3:6], b[6:]
    return b[0] + sum(a * cos(2 * pi * x / t) + c * sin(2 * pi * x / t) for t, a, c in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(("BoxBOD", "Misra1a"), lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), peaks),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
}


class Regression(NamedTuple):
    name: str
    start: np.ndarray
    x: np.ndarray
    y: np.ndarray
    least: float
    errors: np.ndarray

    def residuals(self, b):
        return MODELS[self.name](b, self.x) - self.y

    def is_right(self, b):
        total = (self.residuals(b) ** 2).sum()
        return bool(total <= (1 + 1e-5) * self.least + 1e-18 * self.y @ self.y)


def regressions(folder):
    for name in sorted(MODELS):
        text = (folder / f"{name}.dat").read_text()
        table = np.loadtxt(re.findall(r"^ +b\d+ += (.*)", text, re.MULTILINE))
        least = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
        y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
        y = np.log(y) if name == "Nelson" else y
        for start in table.T[:2]:
            yield Regression(name, start, np.squeeze(x), y, least, table[:, 3])


def by_minimize(residuals, start):
    return psqp.minimize(lambda b: (residuals(b) ** 2).sum(), start)


METHODS = {
    "psqp.minimize": by_minimize,
    "psqp.least_squares": psqp.least_squares,
    "SciPy's trf": scipy.optimize.least_squares,
}


def run(method, fit):
    """Return the result, and the calls of the model, differences included."""
    points = []
    return method(lambda b: points.append(b) or fit.residuals(b), fit.start), len(points)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    fits = list(regressions(parser.parse_args().folder))
    np.seterr(all="ignore")
    for name, method in METHODS.items():
        kinds, counts, misses = [], [], {}
        for k, fit in enumerate(fits):
            result, calls = run(method, fit)
            label = f"{fit.name}, start {k % 2 + 1}"
            kinds.append((bool(result.success), fit.is_right(result.x)))
            counts.append(calls)
            if kinds[-1] != (True, True):
                total = (fit.residuals(result.x) ** 2).sum()
                print(f"{label}: {total:.6g} for {fit.least:.6g}.", result.message)
            elif "standard_errors" in result:
                misses[label] = abs(result.standard_errors / fit.errors - 1).max()
        print(
            f"{name}: {kinds.count((True, True))} of {len(fits)} right as a success, "
            f"{kinds.count((False, True))} right without, {kinds.count((True, False))} successes "
            f"above the minimum; {geometric_mean(counts):.0f} calls a fit, {sum(counts)} in all"
        )
        if misses:
            worst = sorted(misses, key=misses.get)[-3:]
            print(
                f"Standard errors are off by {np.median(list(misses.values())):.0e} in the median;",
                "; ".join(f"{misses[label]:.0e} on {label}" for label in worst),
            )
        print()


if __name__ == "__main__":
    main()
