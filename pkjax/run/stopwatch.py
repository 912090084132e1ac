"""Adding up the time spent in some part of a run."""

import time


class Stopwatch:
    """The wall and CPU seconds of all the `with` blocks that it has timed. They may nest."""

    def __init__(self) -> None:
        self.wall = self.cpu = 0.0
        self._depth = 0

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth == 1:
            self._began = time.perf_counter(), time.process_time()

    def __exit__(self, *error: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.wall += time.perf_counter() - self._began[0]
            self.cpu += time.process_time() - self._began[1]
