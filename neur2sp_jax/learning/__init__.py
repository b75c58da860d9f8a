"""Training, the sweep and export. Only this package and `nn` import JAX.

`sweep.run.run_sweep` takes `Examples`, a `Config` for each member and the `Training` that they
share. Its result exports any member as a numpy `Network`. The modules `config` and `examples`, and
the sweep's `space`, `planner` and `leaderboard`, load no JAX.
"""
