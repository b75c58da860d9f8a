"""Chooses the decisions and scenario sets that a network is trained on.

A small first stage is covered by the `sampler`, around `anchors` from small extensive forms. For a
large one, short `searches` in `regions` of the distribution find the decisions worth `pairing`.
"""
