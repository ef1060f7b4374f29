"""Design the lightest gearbox, with no derivatives written by hand.

This is Golinski's speed reducer, with the number of teeth taken as continuous. Each multiplier says
how much weight a limit costs: relaxing the limit by 1% saves about a hundredth of it.
"""

import numpy as np
from scipy.optimize import NonlinearConstraint

import psqp

BOUNDS = {
    "face width": (2.6, 3.6),
    "tooth module": (0.7, 0.8),
    "teeth of the pinion": (17, 28),
    "length of shaft 1": (7.3, 8.3),
    "length of shaft 2": (7.3, 8.3),
    "diameter of shaft 1": (2.9, 3.9),
    "diameter of shaft 2": (5.0, 5.5),
}


def weight(x):
    width, module, teeth, length1, length2, diameter1, diameter2 = x
    return (
        0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * width * (diameter1**2 + diameter2**2)
        + 7.4777 * (diameter1**3 + diameter2**3)
        + 0.7854 * (length1 * diameter1**2 + length2 * diameter2**2)
    )


def usage(x):
    """Return each quantity as a share of its limit."""
    width, module, teeth, length1, length2, diameter1, diameter2 = x
    pitch = module * teeth
    return {
        "bending of the teeth": 27 / (width * module * pitch),
        "contact stress": 397.5 / (width * pitch**2),
        "deflection of shaft 1": 1.93 * length1**3 / (pitch * diameter1**4),
        "deflection of shaft 2": 1.93 * length2**3 / (pitch * diameter2**4),
        "stress in shaft 1": np.sqrt((745 * length1 / pitch) ** 2 + 16.9e6) / (110 * diameter1**3),
        "stress in shaft 2": np.sqrt((745 * length2 / pitch) ** 2 + 157.5e6) / (85 * diameter2**3),
        "pitch diameter": pitch / 40,
        "least width": 5 * module / width,
        "greatest width": width / (12 * module),
        "bearings of shaft 1": (1.5 * diameter1 + 1.9) / length1,
        "bearings of shaft 2": (1.1 * diameter2 + 1.9) / length2,
    }


result = psqp.minimize(
    weight,
    [np.mean(pair) for pair in BOUNDS.values()],
    bounds=BOUNDS.values(),
    constraints=NonlinearConstraint(lambda x: list(usage(x).values()), -np.inf, 1),
)

print(f"{result.status.name}: weight {result.fun:.2f} after {result.nfev} evaluations\n")
for name, value in zip(BOUNDS, result.x, strict=True):
    print(f"{name:22} {value:8.4f}")
print(f"\n{'limit':22} {'used':>8} {'multiplier':>11}")
for (name, share), multiplier in zip(usage(result.x).items(), result.multipliers, strict=True):
    print(f"{name:22} {share:8.1%} {multiplier:11.1f}")
