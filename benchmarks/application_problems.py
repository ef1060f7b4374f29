"""The application models as problems of the lab, such as `application_problems.py:opf30`."""

from functools import partial

from application_models import MODELS

import psqp


def _problem(name):
    model = MODELS[name].build()
    return psqp.from_casadi(model.nlp(), **model.numbers())


globals().update({name: partial(_problem, name) for name in MODELS})
