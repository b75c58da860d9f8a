"""Scenarios conditional on what is known today, from a regression or from similar days."""
