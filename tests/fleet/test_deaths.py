"""Workers and commands that die midway: nothing is lost, and nothing is counted twice."""

import json
import logging
import multiprocessing
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from canguard.core.frames import SECOND
from canguard.fleet.results import Results
from canguard.fleet.run import KILLED, run_tasks
from canguard.fleet.settings import Settings
from canguard.fleet.units import find_units
from canguard.fleet.work import Task, scan_task
from canguard.fleet.workers import LocalProcesses, WorkerDiedError, Workers
from canguard.sources import LogReader
from tests.fleet.conftest import ATTACKED
from tests.traffic import save


class Fatal(str):
    """Text that ends any process which is sent it, as a crash in a reader would."""

    __slots__ = ()

    def __reduce__(self):
        return os._exit, (1,)


def tasks_in(folder, continuous=False):
    return [Task(unit, Settings()) for unit in find_units([str(folder)], continuous=continuous)]


def outcomes(tasks, workers, results=None):
    try:
        return [outcome for done in run_tasks(tasks, workers, results) for outcome in done.outcomes]
    finally:
        workers.close()


def scan_killing(fleet, workers, kill):
    """Gives the outcomes of a run in which a worker is killed after the first unit, and those of a serial run."""
    for number in range(20):
        save(ATTACKED, fleet / f"{number}.log")
    tasks = tasks_in(fleet)
    try:
        run = run_tasks(tasks, workers)
        first = next(run)
        kill()
        return [first, *run], list(run_tasks(tasks, Workers()))
    finally:
        workers.close()


def test_a_killed_local_worker_loses_nothing(fleet):
    others = set(multiprocessing.active_children())
    workers = LocalProcesses(2)
    found, serial = scan_killing(fleet, workers, lambda: (set(multiprocessing.active_children()) - others).pop().kill())
    assert found == serial


def test_a_killed_cluster_worker_loses_nothing(fleet, tmp_path):
    distributed = pytest.importorskip("distributed")
    from canguard.fleet.cluster import Cluster

    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, processes=True) as dask:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", dask.scheduler_address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", tmp_path / "dask"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(dask) as client:
                client.wait_for_workers(2, timeout=60)
            found, serial = scan_killing(fleet, Cluster(dask.scheduler_address), workers[0].kill)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert found == serial


def test_a_log_that_kills_local_workers_takes_no_other_logs_alerts(fleet):
    first, *healthy = tasks_in(fleet)
    fatal = Task(replace(first.unit, truck=Fatal()), first.settings)
    assert outcomes([fatal, *healthy], LocalProcesses(2)) == first.failed(KILLED) + outcomes(healthy, Workers())


def test_a_log_that_kills_cluster_workers_takes_no_other_logs_alerts(fleet, tmp_path):
    distributed = pytest.importorskip("distributed")
    from canguard.fleet.cluster import Cluster

    fatal, *healthy = tasks_in(fleet / "truck2")[:1] + tasks_in(fleet / "truck10")

    def crash_at(location):
        real = LogReader._open
        LogReader._open = lambda self, opened: os._exit(1) if opened == location else real(self, opened)

    class Crashing(distributed.WorkerPlugin):
        def setup(self, worker):
            crash_at(fatal.unit.logs[0].location)

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options |= {"local_directory": tmp_path / "dask", "scheduler_kwargs": {"allowed_failures": 0}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as dask:
        with distributed.Client(dask) as client:
            client.register_plugin(Crashing())
        found = outcomes([fatal, *healthy], Cluster(dask.scheduler_address))
    assert found == fatal.failed(KILLED) + outcomes(healthy, Workers())


@pytest.fixture
def days(tmp_path):
    """Five logs in one folder, each with an alert, and none continuing another."""
    (tmp_path / "days").mkdir()
    for day in range(5):
        save(ATTACKED.shifted(day * 86_400 * SECOND), tmp_path / "days" / f"{day}.log")
    return tmp_path / "days"


def test_a_log_that_kills_workers_does_not_take_its_folder_along(days, tmp_path):
    class Dying(Workers):
        def submit(self, task):
            def result():
                if any(log.name.endswith("3.log") for log in task.unit.logs):
                    raise WorkerDiedError
                return scan_task(task)

            return result

    expected = outcomes(tasks_in(days), Workers())
    expected[3:4] = tasks_in(days)[3].failed(KILLED)
    results = Results(tmp_path / "results")
    assert outcomes(tasks_in(days, continuous=True), Dying(), results) == expected
    assert outcomes(tasks_in(days, continuous=True), Workers(), results) == outcomes(tasks_in(days), Workers())


def test_a_reader_that_raises_does_not_take_its_folder_along(canguard, days, monkeypatch):
    real = LogReader._open
    monkeypatch.setattr(LogReader, "_open", lambda self, name: 1 / 0 if name.endswith("3.log") else real(self, name))
    outcome = canguard("scan", days, "--continuous")
    assert "3.log was not scanned: ZeroDivisionError" in outcome.err
    assert "4 alerts in 5 files, 1 unreadable" in outcome.out


def test_a_large_folder_is_shown_and_stored_in_turns(canguard, days, tmp_path, monkeypatch):
    save(ATTACKED.shifted((86_400 + 30) * SECOND), days / "1b.log")
    command = "scan", days, "--continuous", "--json", "--results", tmp_path / "results"
    whole = canguard(*command[:-2]).out
    monkeypatch.setattr("canguard.fleet.work.LOGS_PER_TURN", 2)
    run = run_tasks(tasks_in(days, continuous=True), Workers(), Results(tmp_path / "results"))
    assert [len(outcome.files) for outcome in next(run).outcomes] == [1, 2]
    resumed = canguard(*command)
    assert (resumed.out, "3 files came from" in resumed.err) == (whole, True)
    save(ATTACKED.shifted((86_400 + 60) * SECOND), days / "1c.log")  # which continues the last of a stored turn
    assert canguard(*command).out == canguard(*command[:-2]).out != whole


def started(*arguments):
    return subprocess.Popen([sys.executable, "-m", "canguard", *arguments], stdout=subprocess.PIPE, text=True)


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_run_that_is_killed_resumes(canguard, fleet, tmp_path, jobs):
    arguments = ["scan", fleet, "--json", "--results", tmp_path / "results"]
    with started(*arguments, "--jobs", jobs) as run:
        assert json.loads(run.stdout.readline())["event_type"] == "summary"
        run.kill()
        run.stdout.read()  # ends only when the workers, which share it, have ended too
    resumed = canguard(*arguments)
    assert (resumed.out, "came from" in resumed.err) == (canguard("scan", fleet, "--json").out, True)


def test_two_runs_share_a_new_results_folder(canguard, fleet):
    for number in range(30):
        (fleet / f"{number}.log").hardlink_to(fleet / "truck10/2.log")
    fresh = canguard("scan", fleet, "--json").out
    arguments = ["scan", fleet, "--json", "--results", fleet / "results"]
    with started(*arguments) as one, started(*arguments) as other:
        assert [one.communicate()[0], other.communicate()[0]] == [fresh, fresh]
    third = canguard(*arguments)
    assert (third.out, "34 files came from" in third.err) == (fresh, True)
    assert len(list(fleet.glob("results/*/*"))) == 34
