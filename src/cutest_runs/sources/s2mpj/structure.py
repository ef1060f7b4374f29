"""Running an S2MPJ constructor, and keeping what it builds as plain arrays."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from cutest_runs.problem import Indices, Vector
from cutest_runs.sources import locations
from cutest_runs.sources.parameters import check_parameters
from cutest_runs.sources.s2mpj.growth import Appender
from cutest_runs.suites import Spec

DEFAULT_VALUE = re.compile(r"v_\['(.+)'\] = (int|float)\((.+)\); +# +SIF file default value")
# Dropping these imports lets the namespace that the code runs in say what `np` and the helpers are.
IMPORTS = re.compile(r"^( +import numpy as np|from s2mpjlib import \*) *$", re.MULTILINE)
# S2MPJ reads a group's scale up to this size as not given.
SMALLEST_SCALE = 1e-15


@dataclass(frozen=True)
class Family:
    """The element (or group) functions of one type, with one column for each of its `members`.

    `inputs` holds the indices of their arguments: variables for elements, the group for groups.
    """

    name: str
    members: Indices
    inputs: Indices
    parameters: Vector


@dataclass(frozen=True)
class Structure:
    """A group partially separable problem.

    With e(x) the elements' values and t = linear·x + weights·e(x) − constants, group i is
    gᵢ(tᵢ)/scalesᵢ, where gᵢ is the identity unless one of `groups` lists i. Each constraint is a
    group, and f is the sum of the objective's groups plus ½xᵀ·quadratic·x. `code` is the source of
    the element and group functions, and `shared` the constants that they look up.
    """

    x0: Vector
    xl: Vector
    xu: Vector
    cl: Vector
    cu: Vector
    objective_groups: Indices
    constraint_groups: Indices
    linear: csr_array
    weights: csr_array
    constants: Vector
    scales: Vector
    quadratic: csr_array
    elements: list[Family]
    groups: list[Family]
    code: str
    shared: dict[str, Vector]


def arguments(spec: Spec, source: str) -> tuple[float, ...]:
    """The constructor's positional arguments: the parameters of `spec`, and defaults elsewhere."""
    defaults = [
        (name, int(float(text)) if kind == "int" else float(text))
        for name, kind, text in DEFAULT_VALUE.findall(source)
    ]
    declared = {name: type(value) for name, value in defaults}
    given = check_parameters(spec.name, spec.params, declared)
    return tuple(given.get(name, value) for name, value in defaults)


def extract(spec: Spec, source: str) -> Structure:
    """Set up the problem whose S2MPJ module has the text `source`."""
    values = arguments(spec, source)
    source = IMPORTS.sub("", source)
    # The constructors call union1d once an element, only to list the linear rows, unused here.
    changes = {"union1d": lambda first, second: first, "append": Appender()}
    namespace = _library(SimpleNamespace(**vars(np) | changes))
    try:
        exec(compile(source, spec.name, "exec"), namespace)
        with np.errstate(all="ignore"):
            problem = namespace[locations.s2mpj_name(spec.name)](*values)
        problem.getglobs()
        _, marker, functions = source.partition("    @staticmethod")
        return _flatten(vars(problem), marker + functions)
    except MemoryError:
        raise
    except Exception as error:
        raise RuntimeError(f"S2MPJ could not set up {spec.label}: {error!r}") from error


def _library(numpy: SimpleNamespace) -> dict[str, Any]:
    """The helpers that S2MPJ's constructors call, working with `numpy` in place of NumPy."""
    namespace: dict[str, Any] = {"__name__": "s2mpjlib"}
    path = Path(f"{locations.s2mpj_folder()}/src/s2mpjlib.py")
    exec(compile(path.read_bytes(), path, "exec"), namespace)
    namespace["np"] = numpy
    return namespace


def _flatten(data: Mapping[str, Any], code: str) -> Structure:
    """S2MPJ leaves out whatever a problem does not use, and pads its ragged arrays with None."""
    n = int(data["n"])
    if n < 1:
        raise ValueError("it has no variables")
    objective = np.asarray(data["objgrps"], dtype=np.intp)
    constraints = np.asarray(data.get("congrps", ()), dtype=np.intp)
    count = objective.size + constraints.size
    # S2MPJ sorts rows by their kind of limit. The SIF file's order is what pycutest gives.
    order = np.argsort(constraints)
    scales = _filled(data.get("gscale", ()), count, 1.0)
    element_types = data.get("elftype", ())
    group_types = data.get("grftype", ())
    return Structure(
        x0=_filled(data["x0"], n, 0.0),
        xl=_filled(data.get("xlower", ()), n, 0.0),
        xu=_filled(data.get("xupper", ()), n, np.inf),
        cl=_filled(data.get("clower", ()), order.size, -np.inf)[order],
        cu=_filled(data.get("cupper", ()), order.size, np.inf)[order],
        objective_groups=objective,
        constraint_groups=constraints[order],
        linear=_matrix(data.get("A"), (count, n)),
        weights=_weights(data.get("grelt", ()), data.get("grelw", ()), (count, len(element_types))),
        constants=_filled(data.get("gconst", ()), count, 0.0),
        scales=np.where(np.abs(scales) > SMALLEST_SCALE, scales, 1.0),
        quadratic=_matrix(data.get("H"), (n, n)),
        elements=_families(element_types, data.get("elvar", ()), data.get("elpar", ())),
        groups=_families(group_types, [[i] for i in range(count)], data.get("grpar", ())),
        code=code,
        shared={name: np.array(data[name], float) for name in ("efpar", "gfpar") if name in data},
    )


def _filled(values: Any, size: int, default: float) -> Vector:
    given = [default if value is None else value for value in np.ravel(values)[:size].tolist()]
    return np.array(given + [default] * (size - len(given)), dtype=float)


def _row(rows: Sequence[Any], index: int) -> Any:
    return rows[index] if index < len(rows) and rows[index] is not None else ()


def _matrix(given: Any, shape: tuple[int, int]) -> csr_array:
    matrix = csr_array(shape if given is None else given, dtype=float)
    matrix.resize(shape)
    matrix.eliminate_zeros()
    return matrix


def _weights(elements: Sequence[Any], weights: Sequence[Any], shape: tuple[int, int]) -> csr_array:
    rows: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    for group in range(shape[0]):
        used, given = _row(elements, group), _row(weights, group)
        rows += [group] * len(used)
        columns += list(used)
        values += list(given) if len(given) else [1.0] * len(used)
    return csr_array((values, (rows, columns)), shape=shape, dtype=float)


def _families(types: Sequence[Any], inputs: Sequence[Any], values: Sequence[Any]) -> list[Family]:
    members = defaultdict(list)
    for index, name in enumerate(types):
        if name not in (None, "TRIVIAL"):
            members[name, len(inputs[index]), len(_row(values, index))].append(index)
    return [
        Family(
            str(name),
            np.array(indices, dtype=np.intp),
            np.array([inputs[index] for index in indices], dtype=np.intp).T,
            np.array([_row(values, index) for index in indices], dtype=float).T,
        )
        for (name, _, _), indices in members.items()
    ]
