"""`mvlivo batch`, on a local cluster and on a real scheduler with workers."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from bags import Recorder, write_bag
from runs import command, mvlivo, mvlivo_process

from mvlivo.batch.finding import named_recordings, truth_for, truths_by_name
from mvlivo.batch.job import Job
from mvlivo.measurements import Trajectory
from mvlivo.results.formats import tum_text
from mvlivo.sim.simulation import EPOCH_NS

ODD = "=1+<b>&x"


@pytest.fixture
def bags(walk, tmp_path):
    (tmp_path / "bags").mkdir()
    for name in ("door_01", ODD):
        write_bag(tmp_path / f"bags/{name}.bag", Recorder().record(walk.until(2.52)))
    return tmp_path / "bags"


def rows(folder):
    with (folder / "results.csv").open(newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def wait(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_broken_recording_costs_its_row_and_a_second_run_goes_on(walk, bags, tmp_path):
    (bags / "broken.bag").write_bytes(b"#ROSBAG V2.0\n")
    stamps_ns, out = EPOCH_NS + np.arange(300) * 10**7, tmp_path / "out"
    (tmp_path / "truth").mkdir()
    truth = tum_text(Trajectory(stamps_ns, walk.simulation.true_poses(stamps_ns)))
    (tmp_path / "truth/door_01.txt").write_text(truth)
    arguments = "batch", bags, "--truth", tmp_path / "truth", "--mode", "lio", "-o", out
    assert "1 of 3 failed" in mvlivo_process(*arguments, status=1)
    table = rows(out)
    assert table["broken"]["status"] == "failed" and "Cannot open" in table["broken"]["warnings"]
    assert 0 < float(table["door_01"]["ate_m"]) < 0.003 and float(
        table["door_01"]["cpu_ms_per_scan"]
    )
    assert (table[f"'{ODD}"]["status"], table[f"'{ODD}"]["ate_m"]) == ("ok", "")
    assert json.loads((out / ODD / "summary.json").read_text())["mode"] == "lio"
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda name, _: tags.append(name)
    parser.feed((out / "results.html").read_text("utf-8"))
    assert tags.count("img") == 2 and "b" not in tags

    made = (out / "door_01/map.ply").stat().st_mtime_ns
    (bags / "broken.bag").write_bytes((bags / "door_01.bag").read_bytes())
    (out / "broken/notes.txt").write_text("mine")
    (bags / "link.bag").symlink_to(bags / "door_01.bag")
    os.utime(bags / f"{ODD}.bag")
    printed = mvlivo_process(*arguments)
    assert "3, of which 1 are done already" in printed and "the recording changed" in printed
    assert (out / "broken/notes.txt").exists() and (out / ODD / "earlier_1/map.ply").exists()
    assert f"mean ATE is {float(table['door_01']['ate_m']):.4f} m, over 1 of 3" in printed
    assert {row["status"] for row in rows(out).values()} == {"ok"}
    assert "other settings" in mvlivo("batch", bags, "-o", out, status=2)
    assert (out / "door_01/map.ply").stat().st_mtime_ns == made

    assert "1 are done already" in mvlivo("batch", bags / "broken.bag", "--mode", "lio", "-o", out)
    assert rows(out)["door_01"] == table["door_01"] and len(rows(out)) == 3
    shutil.copytree(out, other := tmp_path / "other")
    anew = "--rescore", "--truth", tmp_path / "truth", "--protocol", "ntu_viral"
    printed = mvlivo("batch", "-o", other, *anew, "--compare", out)
    ates = [float(rows(each)["door_01"]["ate_m"]) for each in (out, other)]
    assert "NTU VIRAL's own" in printed and "not scored under one protocol" in printed
    assert re.search(r"door_01 +\| {:.4f} +\| {:.4f}".format(*ates), printed) and ates[0] != ates[1]

    job = Job.stored(out / "door_01")
    state = json.loads((job.folder / "batch.json").read_text())
    assert job.is_done()
    (job.folder / "batch.json").write_text(json.dumps(state | {"code": "other"}))
    assert not job.is_done()


def test_on_a_scheduler_a_killed_worker_costs_one_row_at_most(bags, tmp_path):
    dask, file, out = (
        Path(sys.executable).with_name("dask"),
        tmp_path / "dask.json",
        tmp_path / "out",
    )
    here = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file
    options = {"env": os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}}
    processes = [subprocess.Popen([dask, "scheduler", "--port", "0", *here], **options)]
    try:
        wait(lambda: file.exists() and file.stat().st_size)
        worker = dask, "worker", "--no-nanny", "--nthreads", "1", *here
        processes += [subprocess.Popen(worker, cwd=tmp_path) for _ in range(2)]
        address = json.loads(file.read_text())["address"]
        batch = command("batch", bags, "--mode", "lio", "--scheduler", address, "-o", out)
        processes.append(subprocess.Popen(batch))
        wait(lambda: len(list(out.glob("*/log.txt"))) == 2)
        assert "Another batch is at work" in mvlivo("batch", bags, "-o", out, status=2)
        processes[1].kill()
        status = processes[-1].wait(300)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    failed = [row for row in rows(out).values() if row["status"] != "ok"]
    assert status == len(failed) <= 1 and all("KilledWorker" in row["warnings"] for row in failed)


def test_recordings_and_truths_are_found_in_the_datasets_layouts(tmp_path):
    recordings = (
        "street_01.bag",
        "eee_01/eee_01.bag",
        "nya_01/nya_01.bag",
        "a/data.bag",
        "b/data.bag",
    )
    truths = (
        "gt/street_01.txt",
        "gt/eee_01/ground_truth.csv",
        "gt/result_nya_01/leica_pose.csv",
        "gt/a.tum",
    )
    for name in (*recordings, *truths, "day/day_0.mcap", "day/day_1.mcap"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    named, known = named_recordings([tmp_path]), truths_by_name(tmp_path / "gt")
    expected = dict(zip(("street_01", "eee_01", "nya_01", "a_data"), truths, strict=True))
    assert named.keys() == {*expected, "b_data", "day"}
    for name, path in named.items():
        assert truth_for(name, path, known) == (
            tmp_path / expected[name] if name in expected else None
        )
