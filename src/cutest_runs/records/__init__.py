"""What a batch leaves on disk: the run `folder`.

It holds the `settings`, the `environment` and the `results` of the trials.
"""
