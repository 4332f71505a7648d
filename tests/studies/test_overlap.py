import logging
import threading

import pytest

from dbt_lightning._files import together, write_text
from dbt_lightning.studies.overlap import overlapped

log = logging.getLogger("dbt_lightning.test")


def test_the_next_is_read_and_the_last_written_while_one_is_solved_and_messages_keep_their_order(caplog):
    read, written = ([threading.Event() for _ in range(3)] for _ in range(2))

    def job(number):
        log.warning(f"read {number}")
        read[number].set()
        yield
        assert threading.current_thread() is threading.main_thread()
        assert all(event.wait(20) for event in read[number + 1 : number + 2] + written[:number])
        log.warning(f"solved {number}")
        yield
        written[number].set()
        return number

    assert list(overlapped(map(job, range(3)), lambda: True)) == [0, 1, 2]
    assert caplog.messages == [f"{step} {number}" for number in range(3) for step in ("read", "solved")]


@pytest.mark.parametrize("rooms", ["0000", "1111", "1010", "0110"])
@pytest.mark.parametrize("stages", [(2, 2, 2, 2), (0, 2, 1, 2), (2, 0, 2, 0)])
def test_results_keep_their_order_whichever_jobs_end_early_or_lack_room(rooms, stages):
    threads = set()

    def job(number):
        for _ in range(stages[number]):
            threads.add(threading.get_ident())
            yield
        threads.add(threading.get_ident())
        return number

    answers = iter(rooms)
    assert list(overlapped(map(job, range(4)), lambda: next(answers) == "1")) == [0, 1, 2, 3]
    assert len(threads) == 1 + ("1" in rooms)


def test_an_interrupt_leaves_only_whole_files(tmp_path):
    read = threading.Event()

    def job(number):
        with together(overwrite=False):
            write_text(tmp_path / f"{number}.txt", "whole")
            if number == 2:
                read.set()
            yield
            if number == 1:
                read.wait(20)
                raise KeyboardInterrupt
            yield

    with pytest.raises(KeyboardInterrupt):
        list(overlapped(map(job, range(4)), lambda: True))
    assert [path.name for path in tmp_path.iterdir()] == ["0.txt"]
