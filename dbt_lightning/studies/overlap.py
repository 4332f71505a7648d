"""Reading the next exam and writing the last one while this one is reconstructed."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Generic, TypeVar

from dbt_lightning._warnings import holding

T = TypeVar("T")

Stages = Generator[None, None, T]
"""A job that yields twice: when it has read its input, and when only writing is left. It may return before that."""


def in_turn(stages: Stages[T]) -> T:
    """Run all of a job's stages here and now."""
    try:
        while True:
            next(stages)
    except StopIteration as end:
        result: T = end.value
        return result


class _Job(Generic[T]):
    """Its stages may run on different threads. They share one context, which holds its warnings and scratch files."""

    def __init__(self, stages: Stages[T]) -> None:
        self.stages, self.context, self.results = stages, copy_context(), list[T]()
        self.started: Future[None] | None = None
        self.messages = list[logging.LogRecord]()

    def _next_stage(self) -> None:
        try:
            if not self.results:
                self.context.run(next, self.stages)
        except StopIteration as end:
            self.results.append(end.value)

    def _unheard(self) -> None:
        with holding(self.messages):
            self._next_stage()

    def start_stage(self, thread: ThreadPoolExecutor) -> None:
        self.started = thread.submit(self._unheard)

    def finish_stage(self) -> None:
        """Wait for the stage that was started and log what it said, or else run the next one here."""
        if self.started is None:
            self._next_stage()
            return
        try:
            self.started.result()
        finally:
            self.started, messages, self.messages = None, self.messages, []
            for message in messages:
                logging.getLogger(message.name).handle(message)


def overlapped(jobs: Iterable[Stages[T]], has_room: Callable[[], bool]) -> Iterator[T]:
    """The jobs' results, in their order. While `has_room()`, a second thread runs their first and last stages.

    The middle stages stay on this thread, where an interrupt reaches them.
    """
    waiting, thread = (_Job(stages) for stages in jobs), ThreadPoolExecutor(1)
    last, this, following = None, next(waiting, None), None
    try:
        while this is not None:
            this.finish_stage()
            following, is_overlapped = next(waiting, None), has_room()
            if following is not None and is_overlapped:
                following.start_stage(thread)
            this.finish_stage()
            if last is not None:
                last.finish_stage()
                yield last.results[0]
            if following is not None and is_overlapped and not this.results:
                this.start_stage(thread)
                last, this = this, following
            else:
                this.finish_stage()
                yield this.results[0]
                last, this = None, following
    finally:
        thread.shutdown(cancel_futures=True)
        for job in filter(None, (last, this, following)):
            job.context.run(job.stages.close)
