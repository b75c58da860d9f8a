"""Proposes candidate decisions from a surrogate, and selects among them by true cost."""
