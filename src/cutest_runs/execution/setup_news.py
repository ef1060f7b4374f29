"""What the user is told while a problem takes long to set up."""

# A set-up is first mentioned after this many seconds, and again each time that they double.
FIRST_SECONDS = 2.0


class SetupNews:
    """For the problem `label`, whose set-up may take `limit` seconds."""

    def __init__(self, label: str, limit: float) -> None:
        self.label, self.limit = label, limit
        self.overdue = f"the set-up took over {limit:g} s; raise --setup-limit to wait for it"
        self._next = FIRST_SECONDS

    def at(self, elapsed: float) -> str | None:
        """The line that is due after so many seconds, if any."""
        if elapsed < self._next:
            return None
        self._next = 2 * elapsed
        return f"Setting up {self.label}: {elapsed:.0f} s of at most {self.limit:g}"
