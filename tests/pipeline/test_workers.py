import os
import shutil
import signal
import subprocess
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import ARCHIVES, TEMPLATE, edited

import pint_jitter as pj
from pint_jitter.archives.archive import Source
from pint_jitter.pipeline.timing import cache
from pint_jitter.pipeline.workers import run_tasks


def run(*words, **options):
    done = subprocess.run([str(word) for word in words], capture_output=True, **options)
    return done.returncode, done.stdout, done.stderr


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address=None, silence_logs=50) as cluster:
        yield cluster


def test_every_mode_gives_the_same_bytes(cluster, tmp_path):
    names, results = [path.name for path in ARCHIVES], []
    for mode in ([], ["--workers", 2], ["--scheduler", cluster.scheduler_address]):
        common = [*mode, "--reader", "direct", "-s", TEMPLATE.name, *names, "gone.ar"]
        trained = run("pint-jitter", "train", "-o", tmp_path / "m", *common, cwd=TEMPLATE.parent)
        timed = run("jpat", "--model", tmp_path / "m", *common, cwd=TEMPLATE.parent)
        results.append((trained, timed, (tmp_path / "m").read_bytes()))
    assert results[0][1][1].count(b"-jitalg GTM") == 4 * 96
    assert results[0] == results[1] == results[2]


def test_a_killed_dask_worker_loses_and_doubles_nothing(cluster, model_file):
    words = ["jpat", "--reader", "direct", "--model", str(model_file)]
    expected = run(*words, *ARCHIVES)[1].removeprefix(b"FORMAT 1\n")
    words += ["--scheduler", cluster.scheduler_address, *map(str, ARCHIVES * 60)]
    with Client(cluster) as client, subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        head = process.stdout.readline() + process.stdout.readline()
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        assert busy, "the run was over before a worker could be killed"
        os.kill(client.run(os.getpid, workers=busy[:1])[busy[0]], signal.SIGKILL)
        out = head + process.stdout.read()
    assert process.returncode == 0
    assert out == b"FORMAT 1\n" + expected * 60


def test_python_takes_any_executor(model):
    with ThreadPoolExecutor(3) as executor:
        again = pj.train(ARCHIVES[::-1], TEMPLATE, executor=executor)
        table = pj.measure(ARCHIVES, again, executor=executor).to_table()
    assert again.hash == model.hash
    assert np.array_equal(table.as_array(), pj.measure(ARCHIVES, model).to_table().as_array())


def test_a_dead_local_worker_stops_the_run_with_a_message():
    with ProcessPoolExecutor(1, initializer=os._exit, initargs=(1,)) as executor:
        results = run_tasks(str, [Source("a.ar", "a.ar")], executor)
        with pytest.raises(pj.JitterError, match=r"near a\.ar \(a worker died"):
            list(results)


def test_the_cache_redoes_only_what_changed(jpat, tmp_path, model_file, monkeypatch):
    timed, original = [], cache.time_archive
    monkeypatch.setattr(
        cache,
        "time_archive",
        lambda plan, source: timed.append(source.name) or original(plan, source),
    )
    paths = [str(shutil.copy(path, tmp_path)) for path in ARCHIVES]

    def redone(*words):
        timed.clear()
        assert jpat(*words, "--cache", tmp_path / "cache") == jpat(*words)
        return timed

    words = ("--model", model_file)
    assert redone(*words, *paths[:2]) == paths[:2]
    assert redone(*words, *paths) == paths[2:]
    assert redone(*words, "-f", "tempo2 IPTA", *paths) == []
    stamp = os.stat(paths[1])  # noqa: PTH116
    edited(paths[1], paths[1], lambda hdus: hdus["SUBINT"].data["DAT_WTS"][0].fill(0))
    os.utime(paths[1], ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert redone(*words, *paths) == [paths[1]]
    assert redone(*words, *paths) == []
    assert redone(*words, "-F", *paths) == paths
    pj.train(ARCHIVES[:3], TEMPLATE).write(tmp_path / "other")
    assert redone("--model", tmp_path / "other", *paths) == paths
    for entry in (tmp_path / "cache").rglob("*.npz"):
        entry.write_bytes(entry.read_bytes()[:-900] + bytes(900))
    assert redone(*words, *paths) == paths
