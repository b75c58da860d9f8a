"""The options of a search."""

from dataclasses import dataclass

PARTS = (
    *("implied bounds", "rounded rows", "Pareto cuts", "node cuts", "lazy constraints"),
    *("multicut", "dual pool", "growing samples", "tail passes"),
    *("extensive form", "adaptive shares", "growing turns"),
)
"""What a search can do without, apart from its heuristics."""


@dataclass(frozen=True)
class SearchOptions:
    """Each part of a search switches itself on where it applies, unless it is named in `without`.

    The names are those of `PARTS` and of the heuristics. So an ablation is an ordinary search.
    """

    without: frozenset[str] = frozenset()

    def uses(self, part: str) -> bool:
        """Whether the search may use this part."""
        return part not in self.without


EVERY_PART = SearchOptions()
