"""Threads over cache-sized slabs. The slabs never depend on the thread count, nor do results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from typing import TypeVar

from threadpoolctl import threadpool_limits

SLAB_VOXELS = 2**17

Item = TypeVar("Item")
Result = TypeVar("Result")

# Worker threads start with an empty context, so a nested `each` runs in line and cannot deadlock.
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let `each` use ``count`` threads, and hold BLAS to one so that no more are busy."""
    with threadpool_limits(1), ThreadPoolExecutor(max(count, 1)) as pool:
        token = _pool.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``[work(item) for item in items]``, on the threads in force."""
    pool, todo = _pool.get(), list(items)
    if pool is None or len(todo) < 2:
        return [work(item) for item in todo]
    return list(pool.map(work, todo))


def slabs(shape: Sequence[int]) -> list[slice]:
    """Cut the first axis into nearly equal runs: one, or an even number."""
    count = min(shape[0], 2 * round(prod(shape) / SLAB_VOXELS / 2 + 0.3)) or 1
    edges = [shape[0] * index // count for index in range(count + 1)]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]
