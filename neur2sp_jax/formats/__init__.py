"""Users' files and models: SMPS, scenario and decision tables, and gurobipy models."""
