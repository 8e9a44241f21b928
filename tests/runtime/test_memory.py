"""Limits on memory, and allocations that fail."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from kbalstats import FormulaError, SizeError, kbal
from kbalstats.runtime import memory

from support import NUMERIC


@pytest.mark.parametrize(
    "place", ["memory.max", "job_7/memory.max", "memory/job_7/memory.limit_in_bytes"]
)
def test_the_smaller_of_the_machine_and_the_cgroup(place, tmp_path, monkeypatch):
    limit, held = tmp_path / place, psutil.Process().memory_info().rss
    limit.parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "own").write_text("4:memory:/job_7/step_0\n0::/job_7/step_0\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    machine = SimpleNamespace(total=held + 10**9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    for text, room in (("max", 1e9), (held + 10**10, 1e9), (held + 3 * 10**8, 3e8)):
        limit.write_text(f"{text}\n")
        assert memory.available_memory() == pytest.approx(room, abs=2e7)
    with pytest.raises(SizeError, match=r"It needs about 2.0 GB.* \d\d\d MB is avail"):
        memory.require_memory(2e9, "It", "")


def exhaust(*_, **__):
    return np.empty(2**60, dtype="int8")


@pytest.mark.parametrize(
    "work",
    [
        lambda data: kbal(NUMERIC, data, kernel=exhaust),
        lambda data: kbal(f"{NUMERIC} + exhaust(age)", data),
        lambda data: kbal(f"{NUMERIC} + exhaust(age)", data, engine="patsy"),
        lambda data: kbal(NUMERIC, data).balance("exhaust(age)"),
    ],
)
def test_a_failed_allocation_is_a_size_error(data, work):
    with pytest.raises(SizeError, match="ran out of memory.*Unable to allocate"):
        work(data)


def test_other_failures_keep_their_kind(data):
    with pytest.raises(FormulaError, match="ZeroDivisionError"):
        kbal(f"{NUMERIC} + I(age + 1 // 0)", data)
