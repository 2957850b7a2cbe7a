import threading

import numpy as np
import pytest

from lpafit import LpafitError
from lpafit.engine.workers import Pool, resolve_seed, stream


def test_streams_are_the_children_of_a_seed_sequence():
    child = np.random.SeedSequence(5).spawn(3)[2]
    assert stream(5, 2).random() == np.random.Generator(np.random.SFC64(child)).random()


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True])
def test_a_bad_seed(seed):
    with pytest.raises(LpafitError, match="seed must be"):
        resolve_seed(seed)


def test_results_keep_their_order():
    assert Pool(workers=3).map(pow, [(i, 2) for i in range(50)], "") == [i * i for i in range(50)]


def test_an_interrupt_leaves_the_remaining_chunks_undone():
    done, lock = [], threading.Lock()

    def task(i):
        with lock:
            done.append(i)
        if i == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Pool(workers=2).map(task, [(i,) for i in range(1000)], "")
    assert len(done) < 10


def test_progress_goes_to_standard_error_as_text(capsys):
    Pool(progress=True).map(abs, [(1,), (2,)], "[bold]work")
    out, err = capsys.readouterr()
    assert not out
    assert "[bold]work" in err and "100%" in err
    Pool().map(abs, [(1,), (2,)], "work")
    assert capsys.readouterr() == ("", "")
