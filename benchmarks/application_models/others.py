"""Models from heat conduction, chemistry, mechanics, geometry and finance."""

import casadi as ca
import numpy as np
import scipy.sparse

from application_models.builder import Model, constant

INF = np.inf


def heating(side, dimensions):
    """Steer the solution of −Δy + y³ = u on the unit cube to a target, with bounds on y and u."""
    step, nodes = 1 / (side + 1), side**dimensions
    laplacian = line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    for _ in range(dimensions - 1):
        laplacian = scipy.sparse.kronsum(laplacian, line)
    grid = np.meshgrid(*[step * np.arange(1, side + 1)] * dimensions)
    target = (np.sin(np.pi * np.array(grid)).prod(axis=0) * (1 + grid[0])).ravel()
    model = Model(ca.MX)
    y, u = model.variable(nodes, upper=1), model.variable(nodes, lower=0, upper=12 * dimensions)
    model.require(constant(laplacian) @ y + step**2 * (y**3 - u))
    model.objective = step**dimensions / 2 * (ca.sumsqr(y - target) + 1e-4 * ca.sumsqr(u))
    return model


def gibbs(species=120, elements=6):
    """The equilibrium of an ideal gas with seeded formulas, whose trace species reach 1e-12."""
    rng, model, shape = np.random.default_rng(1), Model(), (elements, species)
    atoms = rng.integers(0, 4, shape) * (rng.random(shape) < 0.5)
    atoms[:, :elements] = np.eye(elements)
    atoms[0, atoms.sum(axis=0) == 0] = 1
    potentials = -5 * atoms.sum(axis=0) + 5 * rng.standard_normal(species)
    moles = model.variable(species, lower=1e-12, start=0.05)
    model.require(constant(atoms) @ moles - rng.uniform(1, 5, elements))
    model.objective = ca.dot(moles, potentials + ca.log(moles / ca.sum1(moles)))
    return model


def mpcc(intervals=100):
    """Push a block there and back against Coulomb friction, with complementarity as products."""
    model, step, t = Model(), 4 / intervals, np.linspace(0, 4, intervals + 1)
    place, speed = model.variable(intervals + 1), model.variable(intervals + 1)
    push = model.variable(intervals, lower=-8, upper=8)
    forward, backward, sliding, *slacks = (
        model.variable(intervals, lower=0, start=0.1) for _ in range(6)
    )
    model.require(place[1:] - place[:-1] - step * speed[1:])
    model.require(speed[1:] - speed[:-1] - step * (push + forward - backward))
    model.require(place[0])
    model.require(speed[0])
    margins = sliding + speed[1:], sliding - speed[1:], 2 - forward - backward
    for slack, margin in zip(slacks, margins, strict=True):
        model.require(slack - margin)
    for slack, partner in zip(slacks, (forward, backward, sliding), strict=True):
        model.require(slack * partner, -INF, 0)
    route = np.clip(1.5 * np.sin(np.pi * t / 2), -1, 1)
    model.objective = step * (100 * ca.sumsqr(place - route) + 0.1 * ca.sumsqr(push))
    return model


def packing(circles=100):
    """The largest common radius of circles in the unit square."""
    model = Model()
    centres = model.variable(2, circles, 0, 1, np.random.default_rng(0).random((2, circles)))
    radius = model.variable(1, lower=0, upper=0.5, start=0.01)
    i, j = (indices.tolist() for indices in np.triu_indices(circles, 1))
    model.require(ca.sum1((centres[:, i] - centres[:, j]) ** 2) - 4 * radius**2, 0, INF)
    model.require(centres - radius, 0, INF)
    model.require(centres + radius, -INF, 1)
    model.objective = -radius
    return model


def portfolio(assets=500, sectors=10):
    """The greatest return less trading costs, with a dense limit on variance and on each sector."""
    rng, model = np.random.default_rng(0), Model(ca.MX)
    loadings = 0.04 * rng.standard_normal((assets, 20))
    loadings[:, 0] = rng.uniform(0.08, 0.2, assets)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.4, assets) ** 2)
    returns = rng.normal(0.07, 0.03, assets)
    shares = model.variable(assets, lower=0, upper=0.05, start=1 / assets)
    model.require(ca.sum1(shares) - 1)
    model.require(ca.bilin(ca.DM(covariance), shares, shares), -INF, 0.12**2)
    membership = np.arange(assets) % sectors == np.arange(sectors)[:, None]
    model.require(constant(membership) @ shares, -INF, 0.15)
    costs = 0.05 * ca.sum1(((shares - 1 / assets) ** 2 + 1e-8) ** 0.75)
    model.objective = costs - ca.dot(returns, shares)
    return model
