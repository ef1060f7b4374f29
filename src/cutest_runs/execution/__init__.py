"""Running a `batch`: each `trial` is timed and judged in a process of its own.

`local` and `cluster` spread the trials over this machine's cores or over Dask workers.
"""
