"""The table of transitions, and who may write the state."""

import ast
import math
from pathlib import Path

import psqp.sqp
from psqp.sqp.phases import TRANSITIONS, Phase, Phases


def test_a_budget_runs_out_and_is_renewed():
    phases = Phases()
    assert [phases.take("fresh start") for _ in range(3)] == [True, True, False]
    assert phases.take("restore") and phases.take("fresh start")
    assert phases.current is Phase.RESTORING


def test_the_second_look_is_resumed_after_restoring_and_has_no_restarts():
    phases = Phases()
    assert all(map(phases.take, ["look again", "restore", "resume"]))
    assert phases.current is Phase.SECOND_LOOK and not phases.take("restart")


def test_the_manual_shows_the_table():
    text = (Path(__file__).parents[3] / "docs" / "method.md").read_text("utf-8")
    for name, sources, target, budget, renews in TRANSITIONS.values():
        cells = (
            name,
            ", ".join(phase.value for phase in sources),
            target.value if target else "the same",
            str(budget) if budget < math.inf else "any",
            ", ".join(renews) or "nothing",
        )
        assert "| " + " | ".join(cells) + " |" in text


def test_no_module_assigns_to_a_field_of_the_state():
    trespasses = [
        f"{path.name}: {ast.unparse(node)}"
        for path in Path(psqp.sqp.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if any(owner in ast.unparse(node.value) for owner in ("state", "penalty", "lbfgs"))
    ]
    assert trespasses == []
