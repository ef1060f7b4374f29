"""Models written for other tools, as a `Problem`.

There is a module for each tool, which imports its library only when it is used.
"""
