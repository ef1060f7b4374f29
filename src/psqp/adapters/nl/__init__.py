"""AMPL's .nl files, which Pyomo, AMPL and JuMP write, with exact sparse derivatives.

`scanning` cuts a file into records, `segments` reads those into a model, and `expressions` splits
its formulas into small elements. `elements` has CasADi differentiate each shape of element once,
and `functions` adds the elements up. `problem` ties these together.
"""

from psqp.adapters.nl.problem import NlProblem, from_nl

__all__ = ["NlProblem", "from_nl"]
