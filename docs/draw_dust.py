"""Draw dust.png for method.md, from the first subproblem of a run that starts with a large ρ."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import psqp

BETA_PHI, BETA_V = 0.7, 0.5
BLUE, ORANGE, GREY = "#1f5fa8", "#c8551b", "#555555"


def first_subproblem():
    """Return the inner iterates for the shortest x that meets eight curved equations."""
    rng, (m, n) = np.random.default_rng(0), (8, 12)
    A, b = rng.standard_normal((m, n)), 3 * rng.standard_normal(m)
    problem = psqp.Problem(
        lambda x: x @ x,
        np.ones(n),
        gradient=lambda x: 2 * x,
        constraints=lambda x: A @ x + 0.1 * x[:m] ** 2,
        jacobian=lambda x: A + 0.2 * np.eye(m, n) * x,
        cl=b,
        cu=b,
    )
    options = psqp.Options(
        subsolver="adal", record_inner=True, rho=100, beta_phi=BETA_PHI, beta_v=BETA_V, maxiter=1
    )
    return psqp.solve(problem, options).history[1].inner


def draw(iterates):
    count = np.arange(1, len(iterates) + 1)
    r_phi, r_v, rho = np.array([(each.r_phi, each.r_v, each.rho) for each in iterates]).T
    figure, (shares, penalty) = plt.subplots(
        2, sharex=True, figsize=(8, 5), height_ratios=(2, 1), layout="constrained"
    )
    for values, least, colour, label, name in (
        (r_phi, BETA_PHI, BLUE, r"$(R_\varphi)$: of the subproblem's value", r"$\beta_\varphi$"),
        (r_v, BETA_V, ORANGE, "$(R_v)$: of the violation", r"$\beta_v$"),
    ):
        shares.plot(count, values, "o-", color=colour, label=label)
        shares.axhline(least, color=colour, linestyle="--", linewidth=1)
        shares.text(1.01, least, name, color=colour, transform=shares.get_yaxis_transform())
    shares.set(ylim=(0, 1.08), ylabel="Share of the best possible decrease")
    shares.legend(loc="lower left", frameon=False)
    penalty.semilogy(count, rho, "o-", color=GREY, drawstyle="steps-pre")
    penalty.set(xticks=count, xlabel="Iterate of the subsolver adal", ylabel="ρ")
    penalty.margins(y=0.2)
    falls = count[:-1][np.diff(rho) < 0]
    for axes in shares, penalty:
        axes.spines[["top", "right"]].set_visible(False)
        for fall in falls:
            axes.axvspan(fall - 0.25, fall + 0.25, color=GREY, alpha=0.15, linewidth=0)
    note = "$(R_\\varphi)$ holds and $(R_v)$ fails,\nso DUST lowers ρ"
    shares.text(falls[0] + 0.4, 0.08, note, color=GREY)
    return figure


if __name__ == "__main__":
    draw(first_subproblem()).savefig(Path(__file__).with_name("dust.png"), dpi=110)
