"""AMPL's .nl files, which Pyomo, AMPL and JuMP write, with exact sparse derivatives.

`scanning` cuts a file into records, `segments` and `expressions` read those into a model, and
`tape` turns it into a list of `operations`. `jacobian` and `hessian` differentiate that list,
`functions` makes callbacks of them, and `problem` ties it all together.
"""

from psqp.adapters.nl.problem import NlProblem, from_nl

__all__ = ["NlProblem", "from_nl"]
