"""Solves the recourse at sampled decisions, and stores the costs and duals as datasets.

`censoring` turns hopeless labels into floors, and `maxout_units` turns further duals into cuts.
"""
