"""A batch job runs where it was told to, and fails where its results cannot be trusted."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pyarrow.compute as pc
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxcontract as jc
from jaxcontract.cli.main import run
from jaxcontract.engine import compiler, devices
from jaxcontract.jobs import bench
from jaxcontract.jobs.bench import worst_error
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options
from jaxcontract.system import machine
from tests.helpers import command

pytestmark = pytest.mark.kernels("menus")

SPEC = {"policy": "symmetric"}
without_a_gpu = pytest.mark.skipif(machine.has_cuda_plugin(), reason="needs a machine without GPUs")


@without_a_gpu
def test_a_missing_gpu_is_refused_before_a_folder_is_touched(tmp_path):
    old = jc.sweep(SPEC, tmp_path / "old", device="cpu").to_pandas()
    for folder in ("old", "new"):
        with pytest.raises(jc.InputError, match=r"gpu was asked for.*(`cuda` extra|hides it)"):
            jc.sweep({"w": 0.4}, tmp_path / folder, device="gpu", overwrite=True)
    assert jc.open_results(tmp_path / "old").to_pandas().equals(old)
    assert not (tmp_path / "new").exists()
    with pytest.raises(jc.InputError, match="Unknown device 'cuda'"):
        jc.sweep(SPEC, device="cuda")


@without_a_gpu
@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "platforms", "message"),
    [
        ("sweep --out out", "cuda", "JAX_PLATFORMS=cuda asks for a GPU"),
        ("simulate", "cuda", "JAX_PLATFORMS=cuda asks for a GPU"),
        ("sweep --out out --device gpu", "cpu", "JAX_PLATFORMS=cpu hides it"),
        ("sweep --out out --workers 1", "cuda", "On a Dask worker: JAX_PLATFORMS=cuda"),
    ],
)
def test_a_command_names_the_missing_device(tmp_path, arguments, platforms, message):
    done = command(*arguments.split(), cwd=tmp_path, env={"JAX_PLATFORMS": platforms}, status=2)
    assert message in done.stderr and not list(tmp_path.iterdir())


@without_a_gpu
@pytest.mark.slow
def test_an_unused_gpu_gets_one_warning():
    script = f"import jaxcontract as jc; jc.sweep({SPEC}); jc.sweep({SPEC}, menus=True)"
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "0", "JAX_PLATFORMS": "cuda,cpu"}
    done = subprocess.run(
        [sys.executable, "-W", "always", "-c", script],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and done.stderr.count("was given a GPU") == 1
    assert "CUDA_VISIBLE_DEVICES=0" in done.stderr and "`cuda` extra" in done.stderr


@pytest.mark.parametrize(
    ("visible", "granted", "expected"),
    [
        ("0,1", None, ["0", "1"]),
        ("GPU-8f6e, MIG-77a1", None, ["GPU-8f6e", "MIG-77a1"]),
        ("2,-1,0", None, ["2"]),
        ("NoDevFiles", None, []),
        ("", "3", []),
    ],
)
def test_only_names_of_gpus_count(monkeypatch, visible, granted, expected):
    monkeypatch.setattr(machine, "has_cuda_plugin", lambda: True)
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": visible})
    os.environ["SLURM_JOB_GPUS"] = granted or ""
    assert machine.visible_gpus() == expected and bool(machine.gpu_grant()) == bool(expected)
    del os.environ["CUDA_VISIBLE_DEVICES"]
    assert machine.gpu_grant() == (granted and f"SLURM_JOB_GPUS={granted}")


def test_a_device_that_rounds_to_float32_is_refused(monkeypatch):
    check, device = devices.check_float64.__wrapped__, jax.local_devices()[0]
    check(device)
    monkeypatch.setattr(jax, "device_put", lambda value, _: np.float32(value))
    with pytest.raises(jc.InputError, match=r"no float64.*--device cpu"):
        check(device)


_WORKERS = """
import os, pathlib, sys
if __name__ != "__main__":
    pathlib.Path(f"saw-{os.environ['CUDA_VISIBLE_DEVICES']}").touch()
else:
    from jaxcontract.jobs.runners import cluster
    cluster.visible_gpus = lambda: ["0", "1", "2"]
    with cluster.spawn_cluster(2):
        assert os.environ["CUDA_VISIBLE_DEVICES"] == "0,1,2"
"""


@pytest.mark.slow
def test_a_worker_has_its_own_gpus_before_it_imports_the_script(tmp_path):
    (tmp_path / "job.py").write_text(_WORKERS)
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "0,1,2"}
    subprocess.run([sys.executable, "job.py"], cwd=tmp_path, env=environment, check=True)
    assert {path.name for path in tmp_path.glob("saw-*")} == {"saw-0,2", "saw-1"}


def test_a_lack_of_memory_halves_one_kernel_for_one_sweep(monkeypatch):
    def once_cramped(kernel, count, lines, shared):
        if shared and isinstance(shared[0], FixedMargin) and not has_failed.is_set():
            has_failed.set()
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        assert not shared or has_failed.wait(30)
        sizes.append(lines.shape[1])
        return real(kernel, count, lines, shared)

    real, sizes, has_failed = compiler.Kernel.__call__, [], threading.Event()
    monkeypatch.setattr(compiler.Kernel, "__call__", once_cramped)
    # This contract needs a second pass, which comes after the other kernel has failed.
    spec = {"policy": ["symmetric", "contract"], "bursty_df": 2.1}
    for halved in (1, 0):
        assert jc.sweep(spec).counts == {"ok": 2}
        assert set(sizes) <= {16, 32} and sizes.count(16) == halved and len(sizes) > 6
        sizes.clear()


def test_strict_commands_fail_on_a_row_that_is_not_ok(tmp_path, capsys):
    for name, values, status in (("right", "0.4,0.5", 0), ("flawed", "0.4,0.9", 1)):
        sweep = ["sweep", f"w={values}", "--menus", "--out", str(tmp_path / name)]
        for arguments in (sweep, ["verify", str(tmp_path / name)]):
            assert (run([*arguments, "--strict"]), run(arguments)) == (status, 0)
            assert ("these rows: 1 not ok." in capsys.readouterr().err) == bool(status)


@pytest.mark.slow
def test_a_strict_verify_fails_on_missing_rows(tmp_path, capsys):
    folder = str(tmp_path / "out")
    assert run(["sweep", "w=0.3:0.7:65540", "--out", folder, "--shard", "1/2", "--strict"]) == 0
    assert (run(["verify", folder]), run(["verify", folder, "--strict"])) == (0, 1)
    assert "these rows: 65,536 missing." in capsys.readouterr().err


def test_a_shard_with_no_part_says_why(tmp_path):
    with pytest.warns(UserWarning, match=r"Shard 3/4 has nothing to do.*at most 1 shard\."):
        assert not len(jc.sweep(SPEC, tmp_path / "out", shard="3/4"))


@given(st.integers(1, 2000))
@example(100)
def test_a_thinned_sweep_has_distinct_rows_from_all_over(rows):
    whole = load_settings({"w": "0.3:0.7:1000", "risk": ["db", "wsd"]})
    block = whole.thinned(rows).block(0, rows)
    risk, w = (np.broadcast_to(each, rows) for each in (block.words["risk"], block.numbers["w"]))
    numbers = 2 * np.round((w - 0.3) / 0.4 * 999) + risk
    assert (np.diff(numbers) > 0).all()
    assert rows < 100 or (risk.mean(), w.mean()) == pytest.approx((0.5, 0.5), rel=0.3)


def test_bench_records_the_users_own_sweep():
    settings = load_settings({"policy": ["contract", "symmetric"], "w": [0.4, 0.5, 0.9]})
    report = bench.measure(None, ["float64"], settings=settings, name="mine", menus=True)
    (measured,) = report.measurements
    assert (report.workload, measured.rows, measured.ok_share) == ("mine", 6, 4 / 6)
    assert len(measured.repeats) >= 3 and measured.seconds == min(measured.repeats)
    assert 0 < measured.error < measured.tolerance and measured.write_seconds > 0
    assert report.machine["XLA_FLAGS"] == (os.environ["XLA_FLAGS"] or "none")
    with pytest.raises(jc.InputError, match=r"more than these settings have \(6\)"):
        bench.measure([7], settings=settings)


def test_bench_finds_an_error_that_was_put_in():
    rows = jc.sweep({"r": 2.0}, menus=True).to_arrow()
    scale = 2 * rows["reservation"][0].as_py()[-1]  # the highest type gets K°
    spoiled = pc.add(rows["wsd_profit"], 1e-3 * scale)
    rows = rows.set_column(rows.column_names.index("wsd_profit"), "wsd_profit", spoiled)
    assert worst_error(rows, Options(menus=True), None) == pytest.approx(1e-3, rel=1e-4)
