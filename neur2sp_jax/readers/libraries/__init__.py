"""Readers for modelling libraries. A library is imported only when one of its models arrives."""
