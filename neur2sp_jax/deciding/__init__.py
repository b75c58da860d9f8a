"""The verbs that give a `Solution`: `solve`, `evaluate` and `extensive`.

Each reads its arguments into one problem and scenario set (`instance`). `solve` then chooses among
a surrogate's decisions (`selection`), and may improve or prove one by search (`improving`).
"""
