"""Solves the recourse at sampled decisions, and stores the costs and duals as datasets."""
