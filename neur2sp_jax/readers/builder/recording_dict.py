"""The dictionary that a builder is given, which notes what is looked up in it."""

from collections.abc import Iterator, Mapping
from typing import Any

from neur2sp_jax.tables.names import NameMatcher


class RecordingDict(dict[str, Any]):
    """Adds the keys that are found to `read`, and others to `missed`. A copy reads them all.

    As in any table, a title in another letter case will do for a name.
    """

    def __init__(self, values: Mapping[str, Any], read: set[str], missed: set[str]) -> None:
        super().__init__(values)
        self._read, self._missed = read, missed
        self._matcher: NameMatcher | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.items()),)

    def __getitem__(self, key: str) -> Any:
        self._note(key)
        return super().__getitem__(key)

    def __missing__(self, key: Any) -> Any:
        self._matcher = self._matcher or NameMatcher(list(super().keys()))
        index = self._matcher.find(str(key))
        if index is None:
            raise KeyError(key)
        return self[self._matcher.names[index]]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def get(self, key: str, default: Any = None) -> Any:
        self._note(key)
        return super().get(key, default)

    def pop(self, key: str, *default: Any) -> Any:
        self._note(key)
        return super().pop(key, *default)

    def keys(self) -> Any:
        self._read.update(super().keys())
        return super().keys()

    def values(self) -> Any:
        self.keys()
        return super().values()

    def items(self) -> Any:
        self.keys()
        return super().items()

    def _note(self, key: Any) -> None:
        (self._read if key in self else self._missed).add(str(key))
