"""The memory limits that Linux control groups put on a process, as Slurm and Docker set them."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def memory_limits(process: Path) -> Iterator[int]:
    """The limit in bytes of the process's own group, and of each group above it that has one.

    Args:
        process: Its folder in ``/proc``.
    """
    groups = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for kind, root, mount in _mounts(process):
        if kind not in groups:
            continue
        # A container may see only a part of the tree, or a group that lies outside it.
        inside = groups[kind].is_relative_to(root) and ".." not in groups[kind].parts
        own = groups[kind].relative_to(root) if inside else PurePosixPath()
        for group in (own, *own.parents):
            if (limit := _text(mount / group / _LIMIT_FILES[kind]).strip()).isdigit():
                yield int(limit)


def _mounts(process: Path) -> Iterator[tuple[str, PurePosixPath, Path]]:
    """Each file system's type, the folder of it that is mounted, and where."""
    for line in _text(process / "mountinfo").splitlines():
        place, _, source = line.partition(" - ")
        root, mount = (field.replace("\\040", " ") for field in place.split()[3:5])
        yield source.partition(" ")[0], PurePosixPath(root), Path(mount)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
