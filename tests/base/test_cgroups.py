import pytest

from dolfinx_netms.base.cgroups import memory_limits

JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("group", "root", "kind", "files", "expected"),
    [
        (f"0::/{JOB}/step_0/task_0", "/", "cgroup2", {JOB: 4000, f"{JOB}/step_0": "max"}, [4000]),
        ("4:cpu,memory:/slurm/job_7", "/", "cgroup", {"slurm/job_7": 30, "slurm": 50}, [30, 50]),
        ("4:memory:/docker/abc", "/docker/abc", "cgroup", {".": 20, "docker/abc": 1}, [20]),
        ("0::/../../elsewhere", "/", "cgroup2", {".": 10}, [10]),
        ("0::/user.slice", "/", "cgroup2", {"other.slice": 5}, []),
    ],
    ids=["slurm", "slurm on version 1", "container", "outside the namespace", "no limit"],
)
def test_limits_of_the_own_group_and_its_parents(tmp_path, group, root, kind, files, expected):
    mount = tmp_path / "control groups"
    escaped = str(mount).replace(" ", "\\040")
    (tmp_path / "cgroup").write_text(f"9:pids:/unrelated\n{group}\n")
    (tmp_path / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n36 32 0:33 {root} {escaped} rw - {kind} cgroup rw\n"
    )
    for folder, limit in files.items():
        (mount / folder).mkdir(parents=True, exist_ok=True)
        name = "memory.max" if kind == "cgroup2" else "memory.limit_in_bytes"
        (mount / folder / name).write_text(f"{limit}\n")
    assert list(memory_limits(tmp_path)) == expected


def test_a_system_without_control_groups(tmp_path):
    assert not list(memory_limits(tmp_path))
