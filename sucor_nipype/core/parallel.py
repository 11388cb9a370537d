"""Threads over slabs of an array. The slabs never depend on the thread count, nor do results."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice, pairwise
from math import ceil, prod
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from .space.types import Array

SLAB_VOXELS = 2**19
BLOCK_VOXELS = 2**23
KEPT_BYTES = 2**25 - 2**20

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Helpers:
    """The threads that work beside the calling one."""

    pool: ThreadPoolExecutor
    count: int


_helpers: ContextVar[Helpers | None] = ContextVar("helpers", default=None)


@contextmanager
def _using(helpers: Helpers | None) -> Iterator[None]:
    token = _helpers.set(helpers)
    try:
        yield
    finally:
        _helpers.reset(token)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let `each` use ``count`` threads, and hold BLAS to one so that no more are busy."""
    # Once it has freed so large a block, glibc reuses smaller ones, which spares their page faults.
    np.empty(KEPT_BYTES, np.uint8)
    with (
        threadpool_limits(1),
        ThreadPoolExecutor(max(count - 1, 1)) as pool,
        _using(Helpers(pool, count - 1) if count > 1 else None),
    ):
        yield


@contextmanager
def serial_if(small: bool) -> Iterator[None]:
    """Keep to one thread for work so small that waking another costs more than it saves."""
    with _using(None if small else _helpers.get()):
        yield


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``[work(item) for item in items]``, on the threads in force. A nested call runs in line."""
    helpers, todo = _helpers.get(), list(items)
    if helpers is None or len(todo) < 2:
        return [work(item) for item in todo]
    results: dict[int, Result] = {}
    queue = iter(list(enumerate(todo)))

    def drain() -> None:
        for index, item in queue:
            results[index] = work(item)

    futures = [helpers.pool.submit(drain) for _ in range(min(helpers.count, len(todo) - 1))]
    try:
        with _using(None):
            drain()
    finally:
        wait(futures)
    for future in futures:
        future.result()
    return [results[index] for index in range(len(todo))]


def streamed(
    work: Callable[[Item], Result], items: Iterable[Item], voxels: int
) -> Iterator[Result]:
    """`each` for a long stream of items of ``voxels`` each, with only a few in memory.

    The helpers work on while this thread reads the next item or writes the last result.
    """
    if (helpers := _helpers.get()) is None:
        yield from map(work, items)
        return
    stream, ahead = iter(items), int(np.clip(BLOCK_VOXELS // voxels, 2, 3 * helpers.count + 3))
    queue: deque[tuple[Item, Future[Result]]] = deque()
    while True:
        queue.extend(
            (item, helpers.pool.submit(work, item)) for item in islice(stream, ahead - len(queue))
        )
        if not queue:
            return
        # Rather than wait, take over the last item that no helper has begun.
        for place in reversed(range(len(queue))):
            item, future = queue[place]
            if not queue[0][1].done() and future.cancel():
                queue[place] = item, (future := Future())
                with _using(None):
                    future.set_result(work(item))
        yield queue.popleft()[1].result()


def slabs(shape: Sequence[int]) -> list[slice]:
    """Cut the first axis into nearly equal runs: one, or an even number."""
    count = min(shape[0], 2 * ceil((prod(shape) / SLAB_VOXELS - 0.15) / 2)) or 1
    edges = [shape[0] * index // count for index in range(count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def by_slabs(formula: Callable[..., Array], *arrays: Array) -> Array:
    """``formula(*arrays)``, for one that treats each plane of the first axis on its own."""
    parts = each(lambda slab: formula(*(a[slab] for a in arrays)), slabs(arrays[0].shape))
    return np.concatenate(parts) if parts[1:] else parts[0]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of unlike tasks, which are started in this order."""
    return each(lambda task: task(), tasks)
