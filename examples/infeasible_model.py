"""Find out which specifications of a fuel blend contradict each other, and mend one.

At the point of least violation, the rows with a nonzero multiplier form the conflict: those that
are violated, and those that hold only just and keep the others from improving.
"""

import numpy as np
from scipy.optimize import NonlinearConstraint

import psqp

STOCKS = ["naphtha", "reformate", "cracked", "butane"]
COST = np.array([55.0, 90, 70, 30])
OCTANE = np.array([70.0, 100, 92, 93])
BENZENE = np.array([1.0, 3.0, 0.8, 0.0])  # per cent
PRESSURE = np.array([11.0, 3, 6, 52])  # psi; it blends by a power law


def properties(shares):
    pressure = (shares @ PRESSURE**1.25) ** 0.8
    return np.array([100 * shares.sum(), shares @ OCTANE, shares @ BENZENE, pressure])


def blend(specification):
    lower, upper = zip(*specification.values(), strict=True)
    return psqp.minimize(
        COST.dot,
        np.full(4, 0.25),
        bounds=[(0.01, 1)],
        constraints=NonlinearConstraint(properties, lower, upper),
    )


specification = {
    "volume": (100, 100),
    "octane": (95, np.inf),
    "benzene": (0, 1.0),
    "pressure": (0, 9),
}
failed = blend(specification)
print(f"{failed.status.name}: {failed.message}\n")
force = np.abs(failed.multipliers) / np.abs(failed.multipliers).max()
for (name, limits), value, share in zip(
    specification.items(), properties(failed.x), force, strict=True
):
    role = "in the conflict" if share > 1e-4 else ""
    print(f"{name:9} {value:7.2f}  limits {limits!s:12} {role}")

result = blend(specification | {"octane": (92, np.inf)})
print(f"\nWith an octane number of 92: {result.status.name}, at a cost of {result.fun:.2f}")
for name, share in zip(STOCKS, result.x, strict=True):
    print(f"{name:9} {share:7.1%}")
