"""Two-stage problems in SMPS: a core, a time and a stochastic file.

`core`, `periods` and `stochastic` each read one of them, and `files` joins the three.
"""
