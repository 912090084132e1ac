"""Linux's limits on memory. Slurm sets one on a job's group, some levels above a task's own."""

from contextlib import suppress
from pathlib import Path

MEMBERSHIPS = Path("/proc/self/cgroup")
ROOT = Path("/sys/fs/cgroup")

# By controller, which version 2 leaves unnamed: the limit's file, and the statistic of use.
_NAMES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def room_in_cgroups(own: int) -> list[int]:
    """The bytes left in each limited group that holds this process, which itself uses `own`."""
    paths = dict.fromkeys(_NAMES, "")
    with suppress(OSError):
        for line in MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= {name: path for name in controllers.split(",") if name in _NAMES}
    found = []
    for controller, (limit, use) in _NAMES.items():
        group = Path(paths[controller].lstrip("/"))
        for folder in (ROOT / controller / level for level in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such file, or "max"
                found.append(int((folder / limit).read_text()) - max(own, _used(folder, use)))
    return found


def _used(folder: Path, statistic: str) -> int:
    """By all the group's processes. Cached files do not count, since they give way."""
    with suppress(OSError, ValueError, KeyError):
        return int(
            dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[statistic]
        )
    return 0
