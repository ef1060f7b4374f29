"""The parts of a run. Each preset is a choice of them."""

from dataclasses import dataclass
from typing import Any

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.options import Options
from psqp.sqp import start
from psqp.sqp.plan import OnePhase, Plan
from psqp.sqp.presets import Method
from psqp.sqp.progress import Progress
from psqp.sqp.recovery.ends import EarlyEnds, NoEarlyEnds
from psqp.sqp.scaling.scaler import Scaler, Unscaled
from psqp.sqp.state import State
from psqp.sqp.step.adaptation import Adaptation, NoAdaptation
from psqp.sqp.step.directions import Directions, GuardedDirections
from psqp.sqp.step.equations import Newton
from psqp.sqp.step.line_search import LineSearch
from psqp.sqp.stopping.diagnosis import Diagnosis
from psqp.sqp.stopping.incumbent import Incumbent
from psqp.sqp.stopping.measured_step import MeasuredStep, NoMeasuredStep
from psqp.sqp.stopping.monitor import Monitor
from psqp.sqp.stopping.verdict import AbsoluteVerdict, Verdict


@dataclass(slots=True)
class Parts:
    state: State
    directions: Directions
    newton: Newton
    search: LineSearch
    adaptation: NoAdaptation
    progress: Progress
    measured: NoMeasuredStep
    verdict: Verdict
    incumbent: Incumbent
    diagnosis: Diagnosis
    ends: NoEarlyEnds
    monitor: Monitor
    plan: OnePhase


def assemble(
    evaluator: Evaluator, point: Point, options: Options, callback: Any, earlier: Any
) -> Parts:
    method, ours = Method.of(options), options.preset != "thesis"
    subsolver = start.choose_subsolver(method, point, options)
    scaler = (Scaler if ours else Unscaled)(evaluator, options)
    state = start.empty_state(evaluator, point, options, method)
    warm = start.begin(state, point, scaler, earlier)
    directions = (GuardedDirections if ours else Directions)(method, subsolver, evaluator, options)
    newton = Newton(state, ours and start.may_factor(method, point, options))
    diagnosis, progress = Diagnosis(state), Progress(state)
    verdict = (Verdict if ours else AbsoluteVerdict)(state, options, method)
    incumbent = Incumbent(state, verdict)
    monitor = Monitor(state, options, callback)
    measured = (
        MeasuredStep(state, verdict, incumbent, progress, diagnosis, options.tol is None)
        if ours
        else NoMeasuredStep()
    )
    ends = EarlyEnds(state, verdict, progress, scaler, diagnosis) if ours else NoEarlyEnds()
    plan = (
        Plan(state, monitor, method.maxiter, scaler, verdict, incumbent, diagnosis, newton, warm)
        if ours
        else OnePhase(state, monitor, method.maxiter, incumbent)
    )
    return Parts(
        state,
        directions,
        newton,
        LineSearch(directions, progress, ours),
        Adaptation(method) if ours else NoAdaptation(),
        progress,
        measured,
        verdict,
        incumbent,
        diagnosis,
        ends,
        monitor,
        plan,
    )
