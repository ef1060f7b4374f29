"""Optimal control by collocation and by multiple shooting. States and controls are columns."""

import casadi as ca
import numpy as np

from application_models.builder import Model

INF = np.inf


def _dynamics(states, controls, rates):
    """Return f(X, U), which applies `rates(*x, *u)` to each column."""
    x, u = ca.SX.sym("x", states), ca.SX.sym("u", controls)
    one = ca.Function("f", [x, u], [ca.vertcat(*rates(*ca.vertsplit(x), *ca.vertsplit(u)))])
    return lambda X, U: one.map(X.shape[1])(X, U)


def _trapezoid_defects(f, X, U, step):
    rates = f(X, U)
    return X[:, 1:] - X[:, :-1] - step / 2 * (rates[:, 1:] + rates[:, :-1])


def _simpson_defects(f, X, U, step):
    rates = f(X, U)
    middle = (X[:, 1:] + X[:, :-1]) / 2 + step / 8 * (rates[:, :-1] - rates[:, 1:])
    between = f(middle, (U[:, 1:] + U[:, :-1]) / 2)
    return X[:, 1:] - X[:, :-1] - step / 6 * (rates[:, 1:] + 4 * between + rates[:, :-1])


def _runge_kutta_defects(f, X, U, step):
    x = X[:, :-1]
    k1 = f(x, U)
    k2 = f(x + step / 2 * k1, U)
    k3 = f(x + step / 2 * k2, U)
    return X[:, 1:] - (x + step / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + step * k3, U)))


def goddard(intervals=500):
    """The greatest height of Goddard's rocket (Bryson), whose thrust has a singular arc."""

    def rates(height, speed, mass, thrust):
        drag = 310 * speed**2 * ca.exp(-500 * (height - 1))
        return speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust

    model, t = Model(), np.linspace(0, 1, intervals + 1)
    guess = [np.ones_like(t), t * (1 - t), 1 - 0.4 * t]
    X = model.variable(3, intervals + 1, [1, 0, 0.6], [INF, INF, 1], guess)
    U = model.variable(1, intervals + 1, 0, 3.5, 1.75)
    duration = model.variable(1, lower=0, start=1)
    model.require(_simpson_defects(_dynamics(3, 1, rates), X, U, duration / intervals))
    model.require(X[:, 0] - [1, 0, 1])
    model.require(X[2, -1] - 0.6)
    model.objective = -X[0, -1]
    return model


def racecar(intervals=100):
    """The least time along a track with a speed limit, after the example in CasADi's manual."""
    model, f = Model(), _dynamics(2, 1, lambda _, speed, throttle: (speed, throttle - speed))
    X, U = model.variable(2, intervals + 1, start=[0, 1]), model.variable(1, intervals, 0, 1)
    model.objective = duration = model.variable(1, lower=0, start=1)
    model.require(_runge_kutta_defects(f, X, U, duration / intervals))
    model.require(X[1, :] - (1 - ca.sin(2 * np.pi * X[0, :]) / 2), -INF, 0)
    model.require(X[:, 0])
    model.require(X[0, -1] - 1)
    return model


def laptime(nodes=400, length=1200.0):
    """The fastest lap of a point mass with limits on friction and power, in arc length."""

    def pace(offset, heading, speed, curvature):
        return (1 - offset * curvature) / (speed * ca.cos(heading))

    def rates(offset, heading, speed, along, across, curvature):
        time = pace(offset, heading, speed, curvature)
        turn = time * across / speed - curvature
        return time * speed * ca.sin(heading), turn, time * (along - 8e-4 * speed**2)

    s, step = 2 * np.pi * np.arange(nodes) / nodes, length / nodes
    bends = 0.025 * np.sin(3 * s) * np.cos(2 * s) + 0.012 * np.sin(7 * s)
    model, curvature = Model(), ca.DM(2 * np.pi / length + bends).T
    X, U = model.variable(3, nodes, [-5, -1, 3], [5, 1, 90], [0, 0, 15]), model.variable(2, nodes)
    slopes, following = _dynamics(3, 3, rates)(X, ca.vertcat(U, curvature)), [*range(1, nodes), 0]
    model.require(X[:, following] - X - step / 2 * (slopes + slopes[:, following]))
    model.require(ca.sum1(U**2), -INF, 12.0**2)
    model.require(U[0, :] * X[2, :], -INF, 250)
    time = step * ca.sum2(pace(*ca.vertsplit(X), curvature))
    model.objective = time + 1e-4 * ca.sumsqr(U[:, following] - U)
    return model


def glider(intervals=200):
    """The longest flight of a hang glider through a thermal (Bulirsch et al., 1993)."""

    def rates(distance, _, forward, upward, lift_coefficient):
        radius = (distance / 100 - 2.5) ** 2
        climb = upward - 2.5 * (1 - radius) * ca.exp(-radius)
        speed = ca.sqrt(forward**2 + climb**2)
        force = 0.5 * 1.13 * 14 * speed**2
        drag, lift = (0.034 + 0.069662 * lift_coefficient**2) * force, lift_coefficient * force
        push, pull = -lift * climb - drag * forward, lift * forward - drag * climb
        return forward, upward, push / speed / 100, pull / speed / 100 - 9.80665

    model, velocity = Model(), [13.2275675, -1.28750052]
    guess = np.linspace([0, 1000, *velocity], [1250, 900, *velocity], intervals + 1).T
    X = model.variable(4, intervals + 1, [0, -INF, 0, -INF], INF, guess)
    U, duration = model.variable(1, intervals + 1, 0, 1.4, 1), model.variable(1, lower=1, start=100)
    model.require(_trapezoid_defects(_dynamics(4, 1, rates), X, U, duration / intervals))
    model.require(X[:, 0] - [0, 1000, *velocity])
    model.require(X[1:, -1] - [900, *velocity])
    model.objective = -X[0, -1]
    return model


def mpc(intervals=40, solves=50):
    """Model-predictive control of a disturbed pendulum on a cart, from 0.6 rad off upright."""

    def rates(_, angle, speed, spin, force):
        sine, cosine = ca.sin(angle), ca.cos(angle)
        mass, swing = 1 + 0.3 * sine**2, 0.15 * sine * spin**2 + force
        cart = (swing + 0.3 * 9.81 * cosine * sine) / mass
        return speed, spin, cart, -(cosine * swing + 1.3 * 9.81 * sine) / (0.5 * mass)

    model, upright, first = Model(), [0, np.pi, 0, 0], [0, np.pi + 0.6, 0, 0]
    reach = np.array([2, INF, INF, INF])
    X = model.variable(4, intervals + 1, -reach, reach, first)
    U = model.variable(1, intervals, -15, 15)
    model.require(X[:, 0], first, first)
    model.require(_runge_kutta_defects(_dynamics(4, 1, rates), X, U, 0.05))
    miss = ca.diag([3, 3, 0.5, 0.5]) @ (X - ca.repmat(ca.DM(upright), 1, intervals + 1))
    model.objective = ca.sumsqr(miss) + 10 * ca.sumsqr(miss[:, -1]) + 0.05 * ca.sumsqr(U)
    disturbances = 0.02 * np.random.default_rng(0).standard_normal((solves, 4))
    model.solves, model.follow = solves, lambda k, x: x[4:8] + disturbances[k]
    return model
