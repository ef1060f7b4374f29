"""The one pool of processes, for scripts whose work is not a batch of the lab."""

import multiprocessing


def in_processes(function, arguments, jobs=None, fresh=False):
    """Return `function(*each)` for each of the arguments. With `fresh`, no process is reused."""
    with multiprocessing.Pool(jobs, maxtasksperchild=1 if fresh else None) as pool:
        return pool.starmap(function, arguments, chunksize=1)
