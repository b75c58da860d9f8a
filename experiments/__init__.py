"""Benchmarks, and the tables made from their results. Run each as `python -m experiments.NAME`."""
