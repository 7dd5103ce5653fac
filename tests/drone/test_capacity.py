import os

import pytest

from hive.drone import capacity
from hive.errors import InputError


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("own", "files", "cpus"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("4:cpu,cpuacct:/a\n0::/b", version_1("cpu,cpuacct/a", "200000"), 2),
        ("4:cpu:/docker/id\n3:cpuset:/", version_1("cpu", "50000"), 1),
        ("4:cpu:/", version_1("cpu", "-1"), 64),
        ("4:cpu:/a\n3:memory:/b", version_1("cpu/b", "100000"), 64),
    ],
)
def test_a_quota_of_either_version_of_cgroups_bounds_the_cpus(
    tmp_path, monkeypatch, own, files, cpus
):
    for name, text in {**files, "own": own}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    assert capacity.allowed_cpus() == cpus


@pytest.mark.parametrize(
    ("setting", "visible"), [("4, GPU-b", 2), ("", 0), ("0,-1,2", 1), ("NoDevFiles", 0), (None, 3)]
)
def test_more_gpus_than_are_visible_are_refused(tmp_path, monkeypatch, setting, visible):
    monkeypatch.setattr(capacity, "_DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    capacity.check_gpus((("gpu", 8),))  # with no sign of any, the user is believed
    for name in ("nvidia0", "nvidia1", "nvidia5", "nvidiactl"):
        (tmp_path / name).touch()
    if setting is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", setting)
    capacity.check_gpus((("gpu", visible),))
    with pytest.raises(InputError, match=f"gpu={visible + 1} is more than the {visible} "):
        capacity.check_gpus((("gpu", visible + 1),))


def test_gpus_are_detected_by_the_variable_then_by_files_then_by_nvidia_smi(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "_DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert capacity.detect_gpus() == 0
    listing = "GPU 0: NVIDIA A100 (UUID: GPU-a)\n  MIG 1g.5gb Device 0: (UUID: MIG-b)"
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listing}'")
    (tmp_path / "nvidia-smi").chmod(0o755)
    assert capacity.detect_gpus() == 1
    for name in ("nvidia0", "nvidia1", "nvidia5", "nvidiactl"):
        (tmp_path / name).touch()
    assert capacity.detect_gpus() == 3
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert capacity.detect_gpus() == 0


def test_gpus_that_this_process_may_not_open_are_neither_offered_nor_accepted(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(capacity, "_DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for name in ("nvidia0", "nvidia1", "nvidia2"):
        (tmp_path / name).touch()
    monkeypatch.setattr(os, "access", lambda file, mode: file.name == "nvidia1")
    assert capacity.detect_gpus() == 1
    with pytest.raises(InputError, match="gpu=2 is more than the 1 "):
        capacity.check_gpus((("gpu", 2),))
