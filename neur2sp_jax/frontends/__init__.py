"""Users' own models, read as two-stage problems."""
