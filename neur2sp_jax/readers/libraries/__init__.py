"""Readers for modelling libraries. A library is imported only when one of its models arrives.

`reading.read_model` takes a model of any of them. The `*_model` files make two-stage problems.
"""
