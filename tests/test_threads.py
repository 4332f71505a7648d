import importlib.util
import multiprocessing
import sys
import threading

import numba
import numpy as np
import pytest
import torch

from dbt_lightning import _threads
from dbt_lightning._threads import run_tasks


@pytest.fixture(params=["openmp", "python"])
def two_threads(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(_threads, "_REGION", None)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def visits(count):
    counts = np.zeros(count, int)
    run_tasks(lambda start, stop: np.add.at(counts, np.arange(start, stop), 1), count)
    return counts.tolist()


@pytest.mark.parametrize("count", [0, 1, 2, 13, 1000])
def test_every_task_runs_once(two_threads, count):
    assert visits(count) == [1] * count


def test_tasks_run_at_the_same_time(two_threads):
    meeting, places = threading.Barrier(2, timeout=30), []
    run_tasks(lambda *_: places.append(meeting.wait()), 2)
    assert sorted(places) == [0, 1]


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_reaches_the_caller(two_threads, error):
    def work(start, stop):
        if start <= 7 < stop:
            raise error

    with pytest.raises(error):
        run_tasks(work, 20)
    assert visits(5) == [1] * 5


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_forked_child_can_use_threads_after_its_parent(two_threads):
    visits(20)
    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(visits(20) != [1] * 20))
    child.start()
    child.join(30)
    code = child.exitcode
    child.kill()
    assert code == 0


@pytest.mark.parametrize("writable", [True, False])
def test_a_kernel_is_cached_if_it_can_be_and_runs_anyway(tmp_path, monkeypatch, writable):
    source, cache = tmp_path / "doubling.py", tmp_path / "__pycache__"
    source.write_text("from dbt_lightning._threads import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(cache))
    if not writable:
        cache.touch()  # a file in the folder's place stops root too, which permissions would not
    spec = importlib.util.spec_from_file_location("doubling", source)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "doubling", module)
    spec.loader.exec_module(module)
    assert module.double(21) == 42
    assert bool(list(tmp_path.rglob("*.nbi"))) == writable
