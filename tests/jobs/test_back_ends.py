"""Several devices and Dask give the answers of one device."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxcontract as jc
from jaxcontract.jobs.runners import cluster
from jaxcontract.model.terms import OUTPUTS
from jaxcontract.settings.load import load_settings
from jaxcontract.store.writer import FolderWriter
from tests.helpers import command

pytestmark = pytest.mark.kernels("profits")

LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# Neighbouring rows differ by less than float32 can tell.
SPEC = {
    "bursty_df": np.geomspace(1, 100, 100).tolist(),
    "c": np.linspace(0.1, 0.2, 1000).tolist(),
    "w": [0.5, 0.5 + 1e-9],
}
SWEEP = [f"{name}={','.join(map(repr, values))}" for name, values in SPEC.items()]


@pytest.fixture(scope="module")
def expected():
    return jc.sweep(SPEC).to_pandas()


def assert_same(table, expected):
    assert (table["status"] == "ok").all() and (table["db_profit"].diff()[1::2] != 0).all()
    pd.testing.assert_frame_equal(
        *(each.drop(columns=OUTPUTS[-1]) for each in (table, expected)), rtol=1e-11, atol=0
    )


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, **LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_four_devices(expected, tmp_path):
    done = command("sweep", *SWEEP, "--out", tmp_path / "out", env={"JAX_NUM_CPU_DEVICES": "4"})
    assert "4 cpu devices" in done.stderr
    assert_same(pd.read_parquet(tmp_path / "out"), expected)


@pytest.mark.slow
def test_a_local_cluster(expected, tmp_path):
    command("sweep", *SWEEP, "--out", tmp_path / "out", "--workers", 2)
    assert_same(pd.read_parquet(tmp_path / "out"), expected)


def test_a_worker_with_another_version_is_named(tmp_path):
    """Its package has none of the modules that ours has."""
    (tmp_path / "jaxcontract.py").write_text('__version__ = "0.1.0"')
    with LocalCluster(n_workers=0, **LOOPBACK) as local, Client(local, set_as_default=False) as own:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        worker += ["--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        worker += ["--dashboard-address=127.0.0.1:0"]
        with subprocess.Popen(worker, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
            try:
                # The worker joins during the first sweep, and is there when the second starts.
                for place in ("", "at tcp"):
                    with pytest.raises(
                        jc.JobError, match=rf"{place}.*has jaxcontract 0\.1\.0, but this is"
                    ):
                        jc.sweep({"w": 0.5}, client=own)
            finally:
                process.kill()


@pytest.mark.slow
def test_a_lost_worker_costs_only_time(client, expected, tmp_path):
    assert_same(jc.sweep(SPEC, client=client).to_pandas(), expected)
    victim, parts_at_death = next(iter(client.run(os.getpid).values())), []

    def kill_midway():
        while not (written := list(tmp_path.glob("out/part-*"))):
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        parts_at_death.append(len(written))

    threading.Thread(target=kill_midway, daemon=True).start()
    assert_same(
        jc.sweep(SPEC, tmp_path / "out", scheduler=client.scheduler.address).to_pandas(), expected
    )
    assert parts_at_death[0] < 4


@pytest.mark.slow
def test_an_adaptive_cluster_grows_while_few_parts_are_in_flight(tmp_path):
    class GrownError(Exception):
        pass

    def watch(*_):
        in_flight.append(len(local.scheduler.tasks))
        if len(local.plan) == 4:
            raise GrownError

    spec, in_flight = {"w": {"from": 0.3, "to": 0.7, "count": 2**16 * 1000}}, []
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
        pytest.MonkeyPatch.context() as patch,
    ):
        local.adapt(minimum=1, maximum=4, interval="200ms")
        patch.setattr(FolderWriter, "write", watch)  # in place of filling the disk
        with pytest.raises(GrownError):
            jc.sweep(spec, tmp_path / "out", client=client)
    assert 0 < max(in_flight) < 500


def test_a_waiting_part_of_a_grid_takes_no_memory():
    settings = load_settings(None, ["w=0.3:0.7:1000", "c=0.1:0.2:1000"])
    assert len(pickle.dumps(settings.promise(0, 2**16))) < 4000


def test_an_unreachable_scheduler_is_explained(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(jc.JobError, match="Could not reach"):
            jc.sweep(
                {"w": 0.5}, tmp_path / "out", scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}"
            )
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_is_explained(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['distributed'] = None")
    done = command("sweep", "--workers", 2, env={"PYTHONPATH": str(tmp_path)}, status=2)
    assert "`cluster` extra" in done.stderr


def test_each_worker_gets_gpus_of_its_own():
    environments = cluster.worker_environments(2, list("012"))
    assert [each["CUDA_VISIBLE_DEVICES"] for each in environments] == ["0,2", "1"]
    with pytest.raises(jc.InputError, match="GPU of its own"):
        cluster.worker_environments(2, ["0"])
