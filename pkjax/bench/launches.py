"""The launches and the waits for the host in a GPU's optimised HLO. They are counts, not times."""

import re
from typing import NamedTuple

# These only name or arrange buffers.
_FREE = frozenset(
    """add-dependency after-all async-done bitcast constant copy-done get-tuple-element
    opt-barrier parameter tuple""".split()  # noqa: SIM905
)
_HEAD = re.compile(r"(ENTRY )?%([\w.\-]+) \(.*\{$")
_OPERATION = re.compile(r"\s+(?:ROOT )?%[\w.\-]+ = .*?[\]})] ([a-z][a-z\-]*)\(")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class Launches(NamedTuple):
    """What one pass through a program asks of the host.

    Attributes:
        kernels: kernels and copies, with each loop of known length multiplied out.
        waits: tests on data, for each of which the host waits.
        open_loops: the loops whose length depends on data. Each is counted as one turn with one
            test, so where there is any, the other two figures are the least that a pass can cost.
    """

    kernels: int = 0
    waits: int = 0
    open_loops: int = 0

    def plus(self, other: "Launches", times: int = 1) -> "Launches":
        return Launches(*(own + times * added for own, added in zip(self, other, strict=True)))


def count_launches(hlo: str, outer_loop: bool = False) -> Launches:
    """Those of the whole program, or of one turn of its dearest `outer_loop`, with its test."""
    program = _Program(hlo)
    if not outer_loop:
        return program.of_computation(program.entry)
    loops = (line for operation, line in program.lines[program.entry] if operation == "while")
    turn = max(map(program.of_line, loops))
    return turn._replace(open_loops=turn.open_loops - 1)


class _Program:
    def __init__(self, hlo: str) -> None:
        self.lines: dict[str, list[tuple[str, str]]] = {}
        for line in hlo.splitlines():
            if head := _HEAD.match(line):
                current = self.lines[head[2]] = []
                if head[1]:
                    self.entry = head[2]
            elif found := _OPERATION.match(line):
                current.append((found[1], line))

    def of_computation(self, name: str) -> Launches:
        total = Launches()
        for operation, line in self.lines[name]:
            total = total if operation in _FREE else total.plus(self.of_line(line, operation))
        return total

    def of_line(self, line: str, operation: str = "while") -> Launches:
        def called(role: str) -> list[Launches]:
            names = re.findall(rf"\b(?:{role})=(\{{[^}}]*\}}|%[\w.\-]+)", line)
            return [*map(self.of_computation, re.findall(r"%([\w.\-]+)", " ".join(names)))]

        if operation == "while":
            (body,) = called("body")
            if trips := _TRIPS.search(line):
                return Launches().plus(body, int(trips[1]))
            return body.plus(called("condition")[0]).plus(Launches(waits=1, open_loops=1))
        if operation == "conditional":
            return max(called(r"\w+_computations?")).plus(Launches(waits=1))
        if operation in ("call", "async-start"):
            return called("to_apply|calls")[0]
        return Launches(kernels=1)
