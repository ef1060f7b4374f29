"""The phases of a run, and the transitions between them with their budgets."""

import math
from enum import Enum
from typing import NamedTuple


class Phase(Enum):
    """What the iteration is doing."""

    OPTIMISING = "optimising"  # lowers the merit function
    RESTORING = "restoring"  # sets the objective aside, and lowers the violation alone
    RESTARTING = "restarting"  # looks for a random point at which the functions are defined
    SECOND_LOOK = "second look"  # optimises once more, with a solution set aside


class Transition(NamedTuple):
    """A way from one phase to another.

    Attributes:
        target: None stays in the phase. During the second look, that stands for optimising.
        budget: How often it may be taken before it is renewed.
        renews: The transitions whose budgets it restores.
    """

    name: str
    sources: tuple[Phase, ...]
    target: Phase | None
    budget: float
    renews: tuple[str, ...] = ()


_OPTIMISING, _RESTORING, _RESTARTING, _SECOND_LOOK = Phase
_WITH_OBJECTIVE = _OPTIMISING, _SECOND_LOOK
_ITERATING = *_WITH_OBJECTIVE, _RESTORING

# docs/method.md shows this table, and says when each transition is taken.
TRANSITIONS = {
    each.name: each
    for each in (
        Transition("prepare", (_OPTIMISING,), _RESTORING, 1),
        Transition("rescale", _ITERATING, None, 20),
        Transition("fresh start", _ITERATING, None, 2),
        Transition("restore", _WITH_OBJECTIVE, _RESTORING, 5, ("fresh start",)),
        Transition("level", (_RESTORING,), None, math.inf, ("fresh start",)),
        Transition("resume", (_RESTORING, _RESTARTING), _OPTIMISING, math.inf),
        Transition(
            "restart", (*_ITERATING, _RESTARTING), _RESTARTING, 4, ("fresh start", "restore")
        ),
        Transition("start over", _ITERATING, _OPTIMISING, 1, ("fresh start", "restore", "rescale")),
        Transition("look again", (_OPTIMISING, _RESTORING), _SECOND_LOOK, 1, ("rescale",)),
    )
}


class Phases:
    """The current phase, and how much of each budget is spent."""

    def __init__(self) -> None:
        self.current = self._home = Phase.OPTIMISING
        self.spent = dict.fromkeys(TRANSITIONS, 0)

    def take(self, name: str) -> bool:
        """Make the transition, unless its budget is spent. The second look has no restarts."""
        transition = TRANSITIONS[name]
        if self.spent[name] >= transition.budget:
            return False
        if transition.target is Phase.RESTARTING and self._home is Phase.SECOND_LOOK:
            return False
        assert self.current in transition.sources, f"{name} while {self.current.value}"
        self.spent[name] += 1
        self.spent.update(dict.fromkeys(transition.renews, 0))
        if transition.target is Phase.SECOND_LOOK:
            self._home = Phase.SECOND_LOOK
        target = transition.target or self.current
        self.current = self._home if target is Phase.OPTIMISING else target
        return True
