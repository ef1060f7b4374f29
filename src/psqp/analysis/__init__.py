"""Layers on the solver: fits, sensitivities and many starts."""
