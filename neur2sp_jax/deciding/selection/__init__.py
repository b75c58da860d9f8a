"""From a surrogate to a decision.

`choice` is the instant answer with its warnings. On request, `candidates` proposes its rivals, and
`verification` selects among them by true cost.
"""
