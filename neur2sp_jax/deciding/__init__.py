"""From a scenario set to a `Solution`: candidates, the race, improving and certifying."""
