"""Gaussian graphical models by block coordinate descent (chapter 8 of Wang's thesis).

`hub_precision` and `hub_covariance` run the loop of `hubs` on an `arrow` matrix. `latent`
alternates between `sparse_part` and `low_rank_part`. All three step by `rank_two`.
"""
