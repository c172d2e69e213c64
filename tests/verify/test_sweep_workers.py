"""Sweeps on real processes: this computer's cores, and a Dask cluster on the loopback address."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time

import pytest

import zedloop
from zedloop.verify.sweep.workers import threaded

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux")

KEYS = {
    "sample_time": 0.1,
    "constants": {"k": 1.1},
    "controller": 10,
    "plant": "k / s",
    "loop": {"sensor_noise": 0.01},
    "scenario": {"duration": 20},
    "require": {"overshoot": 50},
    "sweep": {"tolerances": {"k": [0.5, 2.1]}, "cases": 120},
}
# It has no main guard, as few scripts do.
SCRIPT = f"""
import zedloop
print("started", flush=True)
design = zedloop.Design(**{KEYS}).updated({{"sweep.cases": 10**8}})
zedloop.sweep(design, jobs=2, plot="sweep.png", progress=lambda *_: print("busy", flush=True))
"""
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("how", ["Ctrl-C", "killed"])
def test_a_sweep_that_is_stopped_leaves_nothing_behind(tmp_path, how):
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert [process.stdout.readline() for _ in range(2)] == ["started\n", "busy\n"]
            if how == "Ctrl-C":
                os.killpg(process.pid, signal.SIGINT)
            else:
                process.kill()
            # The pipes close only once every worker has gone too.
            printed, errors = process.communicate(timeout=60)
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert "started" not in printed
    assert errors.count("KeyboardInterrupt") == (how == "Ctrl-C")
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]


def test_a_local_worker_that_dies_is_an_error_and_no_pass():
    others = set(multiprocessing.active_children())

    def kill_one(task, done):
        if len(workers := set(multiprocessing.active_children()) - others) == 2:
            workers.pop().kill()

    with pytest.raises(zedloop.ToolError, match="worker process died"):
        zedloop.sweep(zedloop.Design(**KEYS), jobs=2, progress=kill_one)
    assert set(multiprocessing.active_children()) == others


def test_threads_do_every_batch_once():
    batches = (range(at, at + 3) for at in range(0, 30, 3))
    assert sorted(n for done in threaded(list, batches, 4) for n in done) == list(range(30))


@pytest.fixture
def dask(tmp_path):
    """The scheduler's address, and its two workers."""
    distributed = pytest.importorskip("distributed")
    file, processes = tmp_path / "scheduler.json", []

    def start(program, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *arguments, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=tmp_path))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", file)
        until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--no-nanny", "--nthreads", "2", "--local-directory", tmp_path)
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(dask, monkeypatch):
    import control

    address, workers = dask
    design = zedloop.Design(**KEYS | {"controller": control.ss([], [], [], [[10]])})

    def kill_midway(task, done):
        if 0.3 < done < 0.7:
            workers[0].kill()

    result = zedloop.sweep(design, scheduler=address, progress=kill_midway)
    assert workers[0].wait(10) == -signal.SIGKILL
    assert result.to_json() == zedloop.sweep(design).to_json()
    assert 0 < result["pass_rate"]["value"] < 1

    workers[1].kill()
    monkeypatch.setattr("zedloop.verify.sweep.cluster.NO_WORKERS", 0.5)
    with pytest.raises(zedloop.ToolError, match="no workers"):
        zedloop.sweep(design, scheduler=address)


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("zedloop.verify.sweep.cluster.CONNECTING", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(zedloop.ToolError, match="no Dask scheduler answers"):
            zedloop.sweep(zedloop.Design(**KEYS), scheduler=address)


def test_a_cluster_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(zedloop.ToolError, match=r"\[cluster\] extra"):
        zedloop.sweep(zedloop.Design(**KEYS), scheduler="tcp://127.0.0.1:0")
