"""Batches of work, spread over this computer's cores. Results come in any order."""

import gc
import itertools
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import TypeVar

from zedloop.engine.errors import ToolError, ZedloopError

T = TypeVar("T")
# A worker that is told to stop has this many seconds to end its compiler and tidy up.
GRACE = 2.0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def on_cores(
    work: Callable[[range], T], batches: Iterator[range], jobs: int
) -> Generator[T, None, None]:
    """A forked worker inherits the work, so nothing is pickled and no script is imported again."""
    if jobs == 1:
        yield from map(work, batches)
    elif sys.platform == "linux" and not multiprocessing.current_process().daemon:
        yield from _forked(work, batches, jobs)
    else:  # there is no fork, or no safe one
        yield from threaded(work, batches, jobs)


def threaded(
    work: Callable[[range], T], batches: Iterator[range], jobs: int
) -> Generator[T, None, None]:
    """Only the stepping loop runs in parallel, as it releases the GIL."""
    with futures.ThreadPoolExecutor(jobs) as pool:
        running = {pool.submit(work, batch) for batch in itertools.islice(batches, jobs)}
        while running:
            done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            running |= {pool.submit(work, batch) for batch in itertools.islice(batches, len(done))}
            yield from (each.result() for each in done)


def _forked(work: Callable[[range], T], batches: Iterator[range], jobs: int) -> Iterator[T]:
    context, workers = multiprocessing.get_context("fork"), []
    pipes: list[Connection] = []
    try:
        for batch in itertools.islice(batches, jobs):
            ours, theirs = context.Pipe()
            pipes.append(ours)
            workers.append(context.Process(target=_serve, args=(work, theirs, pipes), daemon=True))
            # Ctrl-C must wait until the worker is known here, and has begun to ignore it.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                workers[-1].start()
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()
            ours.send(batch)
        busy = list(pipes)
        while busy:
            ready = wait(busy)
            for pipe in [each for each in busy if each in ready]:
                if isinstance(result := pipe.recv(), Exception):
                    raise result
                if (following := next(batches, None)) is None:
                    busy.remove(pipe)
                else:
                    pipe.send(following)
                yield result
    except (EOFError, OSError) as error:
        raise ToolError(
            f"a worker process died, or could not start ({error!r})", "Try again with --jobs 1."
        ) from None
    finally:
        started = [worker for worker in workers if worker.pid is not None]
        for worker in started:
            worker.terminate()
        for worker in started:
            worker.join(GRACE)
            worker.kill()
            worker.join()
        for pipe in pipes:
            pipe.close()


def _serve(work: Callable[[range], object], pipe: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    gc.freeze()  # a collection would otherwise copy every page that the parent had filled
    # With the parent's ends closed here, its death ends this worker too.
    for each in inherited:
        each.close()
    with suppress(EOFError, OSError):
        while True:
            batch = pipe.recv()
            try:
                result = work(batch)
            except ZedloopError as error:
                result = error
            except Exception as error:  # it may not survive pickling
                result = RuntimeError(f"{error!r} in a worker; --jobs 1 shows where")
            pipe.send(result)
