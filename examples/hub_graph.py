"""Find the hubs of a network from samples, and draw the graph that was recovered.

Three of 40 genes regulate many of the others. The hub graphical lasso is fitted along a path of
weights, and the Bayesian information criterion picks one of the fits. The drawing needs
matplotlib, and goes to hub_graph.png.
"""

import numpy as np
from matplotlib.figure import Figure

import subsolvers as ss

GENES, SAMPLES, HUBS = 40, 2000, [4, 17, 30]
rng = np.random.default_rng(0)
links = np.zeros((GENES, GENES))
links[:, HUBS] = rng.choice([-0.5, 0, 0.5], (GENES, len(HUBS)), p=[0.25, 0.5, 0.25])
links[HUBS] = 0
precision = links + links.T
precision += (1 - np.linalg.eigvalsh(precision)[0]) * np.eye(GENES)
samples = rng.multivariate_normal(np.zeros(GENES), np.linalg.inv(precision), SAMPLES)
S = np.corrcoef(samples, rowvar=False)


def criterion(fit):
    misfit = SAMPLES * (np.vdot(S, fit.estimate) - np.linalg.slogdet(fit.estimate)[1])
    return misfit + np.count_nonzero(np.triu(fit.estimate, 1)) * np.log(SAMPLES)


result = min(ss.graphical_path(ss.hub_graphical_lasso, S, max_hubs=10), key=criterion)
print(f"weight {result.weight:.3f}: hubs {result.hubs}")

# A hub's column is dense, so only links with a partial correlation beyond the noise are drawn.
scale = np.sqrt(result.estimate.diagonal())
strength = np.abs(np.triu(result.estimate, 1)) / np.outer(scale, scale)
edges = np.argwhere(strength > 2.5 / np.sqrt(SAMPLES))
places = np.exp(2j * np.pi * np.arange(GENES) / GENES)
places[result.hubs] *= 0.4

figure = Figure(figsize=(6, 6), layout="constrained")
axes = figure.add_subplot(aspect="equal")
axes.set_axis_off()
for edge in edges:
    axes.plot(places[edge].real, places[edge].imag, color="0.6", linewidth=0.8)
for gene, place in enumerate(places):
    circle = {"boxstyle": "circle", "facecolor": "orange" if gene in result.hubs else "white"}
    axes.text(place.real, place.imag, f"{gene:02}", ha="center", va="center", bbox=circle)
axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
figure.savefig("hub_graph.png", dpi=120)
