"""Sets of rows as half-open ranges, which stay small however many rows they hold."""

from collections.abc import Iterable

Span = tuple[int, int]


def union(spans: Iterable[Span]) -> list[Span]:
    """The same rows as sorted ranges that neither overlap nor touch."""
    joined: list[Span] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(stop, joined[-1][1]))
        elif start < stop:
            joined.append((start, stop))
    return joined


def without(spans: Iterable[Span], removed: Iterable[Span]) -> list[Span]:
    """The rows of `spans` that are not in `removed`."""
    left: list[Span] = []
    holes = union(removed)[::-1]
    for start, stop in union(spans):
        while holes and holes[-1][0] < stop:
            left.append((start, holes[-1][0]))
            start = max(start, holes[-1][1])
            if start > stop:
                break
            holes.pop()
        left.append((start, stop))
    return union(left)


def length(spans: Iterable[Span]) -> int:
    """The number of rows in ranges that do not overlap."""
    return sum(stop - start for start, stop in spans)
