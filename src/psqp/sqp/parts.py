"""The parts of a run. Each preset is a choice of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.options import Options
from psqp.sqp import start
from psqp.sqp.plan import OnePhase, Plan
from psqp.sqp.presets import Method
from psqp.sqp.progress import Progress
from psqp.sqp.recovery.ends import EarlyEnds, Ends
from psqp.sqp.scaling.scaler import Scaler, Unscaled
from psqp.sqp.state import State, Step
from psqp.sqp.step.adaptation import Update
from psqp.sqp.step.directions import Direction, Directions
from psqp.sqp.step.guarded import GuardedDirections
from psqp.sqp.step.line_search import Backtracking, LineSearch
from psqp.sqp.stopping.diagnosis import Diagnosis
from psqp.sqp.stopping.incumbent import Incumbent
from psqp.sqp.stopping.measurer import Measurer, NoMeasurer
from psqp.sqp.stopping.monitor import Monitor
from psqp.sqp.stopping.verdict import AbsoluteVerdict, Verdict


class Parts(NamedTuple):
    """Each phase makes its own search and its own ends, and the rest last for the whole run."""

    state: State
    directions: Directions
    new_search: Callable[[Progress], Backtracking]
    update: Callable[[Direction, Step], None]
    measurer: NoMeasurer
    verdict: Verdict
    incumbent: Incumbent
    new_ends: Callable[[Progress], Ends]
    diagnosis: Diagnosis
    monitor: Monitor
    plan: OnePhase


def assemble(
    evaluator: Evaluator, point: Point, options: Options, callback: Any, earlier: Any
) -> Parts:
    """Choose the parts, and put the state at the first point with what `earlier` knows."""
    choose = _thesis if options.preset == "thesis" else _default
    return choose(evaluator, point, options, callback, earlier)


def _default(
    evaluator: Evaluator, point: Point, options: Options, callback: Any, earlier: Any
) -> Parts:
    method, scaler = Method.of(options), Scaler(evaluator, options)
    subsolver = start.choose_subsolver(evaluator, method, point, options)
    state = start.empty_state(evaluator, point, options, method)
    warm = start.begin(state, point, scaler, earlier)
    state.trail.begin(point, state.sizes)
    directions = GuardedDirections(method, subsolver, evaluator, options)
    verdict, diagnosis = Verdict(state, options, method), Diagnosis(state)
    incumbent, monitor = (
        Incumbent(state, verdict),
        Monitor(state, options, method.maxiter, callback),
    )
    measurer = Measurer(state, verdict, incumbent, diagnosis)
    factors = start.may_factor(method, point, options)
    return Parts(
        state,
        directions,
        partial(LineSearch, state, directions),
        Update(state, method),
        measurer,
        verdict,
        incumbent,
        partial(EarlyEnds, state, scaler, verdict, measurer, diagnosis),
        diagnosis,
        monitor,
        Plan(state, scaler, verdict, incumbent, measurer, diagnosis, monitor, factors, warm),
    )


def _thesis(
    evaluator: Evaluator, point: Point, options: Options, callback: Any, earlier: Any
) -> Parts:
    method = Method.of(options)
    subsolver = start.choose_subsolver(evaluator, method, point, options)
    state = start.empty_state(evaluator, point, options, method)
    start.begin(state, point, Unscaled(evaluator, options), earlier)
    state.trail.begin(point, state.sizes)
    verdict = AbsoluteVerdict(state, options, method)
    return Parts(
        state,
        Directions(method, subsolver, evaluator, options),
        lambda progress: Backtracking(state),
        lambda direction, step: state.move(step),
        NoMeasurer(),
        verdict,
        Incumbent(state, verdict),
        Ends,
        Diagnosis(state),
        Monitor(state, options, method.maxiter, callback),
        OnePhase(state),
    )
