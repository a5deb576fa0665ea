"""An immutable sequence that shares its items with the one from which it was extended."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import overload, override


class SharedList[Item](Sequence[Item]):
    """A prefix of a list that only grows. Appending takes constant time, unless it starts a new branch.

    Tuples would make a history of n commands take time and memory in n squared. It equals the tuple of its
    items, and a slice of it is a tuple.
    """

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self._items = list(items)
        self._length = len(self._items)

    def with_item(self, item: Item) -> SharedList[Item]:
        """Return this sequence with `item` appended."""
        items = self._items if self._length == len(self._items) else self._items[: self._length]
        items.append(item)
        extended: SharedList[Item] = SharedList()
        extended._items, extended._length = items, len(items)
        return extended

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Item, ...]: ...
    @override
    def __getitem__(self, index: int | slice) -> Item | tuple[Item, ...]:
        if isinstance(index, slice):
            return tuple(map(self._items.__getitem__, range(self._length)[index]))
        return self._items[range(self._length)[index]]

    @override
    def __len__(self) -> int:
        return self._length

    @override
    def __iter__(self) -> Iterator[Item]:
        return islice(self._items, self._length)

    @override
    def __eq__(self, other: object) -> bool:
        return isinstance(other, SharedList | tuple) and tuple(self) == tuple(other)

    @override
    def __hash__(self) -> int:
        return hash(tuple(self))


def append_item[Item](items: Sequence[Item], item: Item) -> SharedList[Item]:
    """Return `items` with `item` appended, sharing their storage if they are a `SharedList`."""
    return (items if isinstance(items, SharedList) else SharedList(items)).with_item(item)
