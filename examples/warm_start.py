"""Follow a hanging chain while one end moves, starting each solve from the last.

The chain has rigid links of equal mass, and takes the shape of least potential energy. A warm start
carries over the point, the multipliers and rho, so the first step is already a good Newton step.
"""

import numpy as np

import psqp

LINKS = 20
LENGTH = 2 / LINKS
differences = np.diff(np.eye(LINKS + 1), axis=0)[:, 1:-1]  # of the inner joints


def chain(span):
    """Return the problem for a chain from (0, 0) to (span, 0). x holds the inner joints."""

    def links(x):
        across, height = x.reshape(2, -1)
        return np.diff(across, prepend=0, append=span), np.diff(height, prepend=0, append=0)

    def hessian(x, y, weight):
        return np.kron(np.eye(2), 2 * differences.T * y @ differences / LENGTH**2)

    share = np.linspace(0, 1, LINKS + 1)[1:-1]
    return psqp.Problem(
        lambda x: x[LINKS - 1 :].sum(),
        np.append(span * share, 2 * share * (share - 1)),
        gradient=lambda x: np.repeat([0.0, 1.0], LINKS - 1),
        constraints=lambda x: sum(side**2 for side in links(x)) / LENGTH**2,
        jacobian=lambda x: np.hstack(
            [2 * side[:, None] * differences / LENGTH**2 for side in links(x)]
        ),
        hessian=hessian,
        cl=1,
        cu=1,
    )


print("span     sag  iterations: cold  warm")
result = None
for span in np.linspace(1.2, 1.4, 11):
    cold = psqp.solve(chain(span))
    result = psqp.solve(chain(span), warm_start=result)
    print(f"{span:4.2f}  {-result.x.min():6.4f}  {cold.nit:16}  {result.nit:4}")
