import ctypes
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from fbsde_gym import threads
from fbsde_gym.solver.engines.compiled.pool import ThreadPool
from fbsde_gym.tracing.native.cache import Kernel


def test_the_users_thread_limit_and_a_containers_quota_hold(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 6)
    for name in threads.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for quota, expected in ((64, 6), (4.5, 4), (0.5, 1)):
        monkeypatch.setattr(threads, "cpu_quota", lambda quota=quota: quota)
        assert threads.thread_limit() == expected
    monkeypatch.setattr(threads, "cpu_quota", lambda: 64)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert threads.thread_limit() == 3


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, float("inf")),
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"pods/cpu.max": "200000 100000", "pods/ours/cpu.max": "400000 100000", "other/cpu.max": "1 2"}, 2),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, float("inf")),
    ],
)
def test_the_quota_is_read_from_either_version_of_cgroups(tmp_path, files, expected):
    for name, text in (files | {"membership": "0::/pods/ours"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path, tmp_path / "membership") == expected


def test_overlapping_limits_leave_blas_as_they_found_it():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["filepath"] in limited}

    limited = {pool["filepath"] for kind in (False, True) for pool in threads._thread_pools(per_thread=kind).info()}
    entered, left = threading.Event(), threading.Event()

    def second():
        with threads.one_blas_thread():
            entered.set()
            left.wait()
            return blas_threads()

    def set_for_the_process(count):
        with ThreadPoolExecutor() as other:  # a thread that ends keeps no hold on the limit
            other.submit(threadpool_limits, count, "blas").result()
        for pool in threads._thread_pools(per_thread=True).lib_controllers:
            pool.set_num_threads(count)

    set_for_the_process(2)
    with ThreadPoolExecutor() as pool:
        with threads.one_blas_thread():
            meanwhile = pool.submit(second)
            entered.wait()
        left.set()
        found = meanwhile.result(), blas_threads()
    set_for_the_process(1)
    assert found == ({1}, {2})


def test_a_pool_runs_each_chunk_once_and_wakes_no_more_workers_than_it_needs():
    calls, pool = [], ThreadPool(8)
    kernel = Kernel(lambda _, chunk: calls.append((chunk, threading.get_ident())))
    for _ in range(200):
        pool.run(ctypes.cast(kernel, ctypes.c_void_p).value, 0, 3)
    pool.close()
    assert sorted(chunk for chunk, _ in calls) == [0] * 200 + [1] * 200 + [2] * 200
    assert len({thread for _, thread in calls}) <= 3
