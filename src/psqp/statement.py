"""What a result keeps of its problem, to speak of it in the user's terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from subsolvers.linalg.matrices import Array, Indices, Mask


class _Fields(NamedTuple):
    n: int
    limits: Array
    variable_names: Sequence[str] | None = None
    constraint_names: Sequence[str] | None = None
    blocks: tuple[tuple[str, int], ...] = ()
    maximize: bool = False


class Statement(_Fields):
    """The limits and their names. An index counts the variables and then the constraint rows.

    Attributes:
        limits: The lower and the upper ones, shape (2, n + m).
        blocks: The name and size of each of `minimize`'s constraints.
        maximize: Whether the model maximises.
    """

    __slots__ = ()

    def __new__(cls, *fields: Any, **named: Any) -> "Statement":
        """A stored statement may have a seventh field, which is True if its result holds −f."""
        kind = OfStoredNegative if fields[6:] == (True,) else cls
        return super().__new__(kind, *fields[:6], **named)

    def name(self, index: int) -> str:
        if index < self.n:
            return self.variable_names[index] if self.variable_names else f"x[{index}]"
        row = index - self.n
        if self.constraint_names:
            return self.constraint_names[row]
        for name, size in self.blocks:
            if row < size:
                return name if size == 1 else f"{name}, entry {row}"
            row -= size
        return f"row {row}"

    def limit(self, index: int, multiplier: float) -> str:
        """Return the limit that a multiplier of this sign belongs to, such as "x[0] <= 1"."""
        lower, upper = self.limits[:, index]
        relation = "==" if lower == upper else "<=" if multiplier > 0 else ">="
        return f"{self.name(index)} {relation} {upper if multiplier > 0 else lower:.6g}"


class OfStoredNegative(Statement):
    """Marks a stored maximum of an .nl model, until its `Result` has changed the signs."""


class Slopes(NamedTuple):
    """The constraints' derivatives at a result's x, which tell what limits are dependent.

    Attributes:
        jacobian: The data, the indices and the row pointers of J.
        sizes, lengths: The variables' units, and their measured lengths or infinity.
        unmeasured: The fixed variables that differences could not move.
    """

    jacobian: tuple[Array, Indices, Indices]
    sizes: Array
    lengths: Array
    unmeasured: Mask

    def in_units(self, factors: Array) -> "Slopes":
        """Return those of the problem whose x and c are the present ones over these factors."""
        (data, columns, starts), n = self.jacobian, len(self.sizes)
        data = data * factors[columns] / factors[n:].repeat(starts[1:] - starts[:-1])
        sizes, lengths = self.sizes / abs(factors[:n]), self.lengths / abs(factors[:n])
        return Slopes((data, columns, starts), sizes, lengths, self.unmeasured)


def checked_names(argument: str, names: Any, count: int) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        raise TypeError(f"{argument}: expected a list of names, got {names!r}")
    listed = [" ".join(str(name).splitlines()) for name in names]
    if len(listed) != count:
        raise ValueError(f"{argument}: expected {count} names, got {len(listed)}")
    return listed
