"""Solves the recourse at sampled decisions, and stores the costs and duals as datasets.

`duals` solves further LPs for their duals, and `maxout_units` turns those into cuts.
"""
