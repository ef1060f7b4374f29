"""psqp as a driver of OpenMDAO, and so of dymos."""

from psqp.plugins.openmdao.driver import PsqpDriver

__all__ = ["PsqpDriver"]
