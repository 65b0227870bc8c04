"""Locks and saved models, on file systems and disks that misbehave."""

import errno
import fcntl
import io
import json
import multiprocessing
import os
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from gpsparse import SparseGrid, SparseGridGP, load
from gpsparse.running import journal
from gpsparse.running.journal import Journal
from gpsparse.surrogate import History, read_state

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.fixture(params=["flock", "ENOSYS", "ENOLCK", "EOPNOTSUPP", "another user's"])
def any_file_system(request, monkeypatch):
    if request.param == "another user's":
        monkeypatch.setattr(journal.FileLock, "acquire", failing(errno.EACCES))
    elif request.param != "flock":
        monkeypatch.setattr(fcntl, "flock", failing(getattr(errno, request.param)))


@pytest.fixture
def no_flock(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    monkeypatch.setattr(journal, "LEASE", 0.5)


def write_and_die(path):
    held = Journal(path)
    held.append(["killed"])
    os._exit(0)


def test_one_writer_at_a_time_and_a_dead_one_is_no_obstacle(any_file_system, path):
    process = multiprocessing.get_context("fork").Process(target=write_and_die, args=[path])
    process.start()
    process.join()
    first = Journal(path)
    with pytest.raises(RuntimeError, match="is locked"):
        Journal(path)
    first.append(["first"])
    first.close()
    with closing(Journal(path)) as second:
        assert second.read() == ["killed", "first", ""]
    assert not Path(f"{path}.owner").exists()


def test_a_living_owner_on_another_machine_keeps_the_file(no_flock, path, monkeypatch):
    first = Journal(path)
    monkeypatch.setattr(journal.socket, "gethostname", lambda: "elsewhere")
    monkeypatch.setattr(journal, "LEASE", 30)
    with pytest.raises(RuntimeError, match="is locked"):
        Journal(path)
    first.append(["still mine"])


def test_a_silent_owner_on_another_machine_is_replaced_and_cannot_write(
    no_flock, path, monkeypatch
):
    monkeypatch.setattr(journal, "_show_life", Mock())
    first = Journal(path)
    monkeypatch.setattr(journal.socket, "gethostname", lambda: "elsewhere")
    second = Journal(path)
    for write in (first.append, first.replace):
        with pytest.raises(RuntimeError, match="taken over"):
            write(["first"])
    first.close()
    second.append(["second"])
    assert second.read() == ["second", ""]


def test_deleting_the_lock_files_lets_no_two_write(path):
    def tidy():
        for file in path.parent.glob("file.*"):
            file.unlink()

    first = Journal(path)
    tidy()
    first.append(["first"])
    tidy()
    Journal(path).append(["second"])
    with pytest.raises(RuntimeError, match="taken over"):
        first.append(["first again"])


@pytest.mark.parametrize("fault", ["cut short", "id reused"])
def test_what_a_power_cut_leaves_of_a_lock_is_no_obstacle(no_flock, fault, path):
    owner = {"host": journal.socket.gethostname(), "pid": os.getpid(), "flock": False}
    Path(f"{path}.owner").write_text("{" if fault == "cut short" else json.dumps(owner))
    os.utime(f"{path}.owner", (0, 0))
    Journal(path).append(["resumed"])
    assert path.read_text() == "resumed\n"


@pytest.mark.parametrize("number", [errno.EROFS, errno.EACCES, errno.ENOSPC])
def test_a_file_that_cannot_be_locked_is_read_and_never_written(number, path, monkeypatch):
    path.write_text("archived\n")
    with monkeypatch.context() as patch:
        patch.setattr(journal.FileLock, "acquire", failing(number))
        patch.setattr(Path, "open", failing(number))
        archive = Journal(path)
    with pytest.raises(OSError, match="can only be read"):
        archive.append(["new"])
    assert archive.read() == ["archived", ""]


@pytest.fixture
def model():
    grid = SparseGrid(2, 2)
    return SparseGridGP(grid, grid.points.sum(1).sin())


def test_a_model_that_is_cut_short_or_corrupted_is_never_misread(model, path):
    model.save(path)
    whole, expected, rng = path.read_bytes(), repr(read_state(path)), np.random.default_rng(0)
    for at in rng.choice(len(whole), 150).tolist():
        with pytest.raises(ValueError, match="damaged"):
            load(io.BytesIO(whole[:at]))
        flipped = bytearray(whole)
        flipped[at] ^= 1 << rng.integers(8)
        try:
            # Some bytes of an archive are only padding.
            assert repr(read_state(io.BytesIO(flipped))) == expected
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize("missing", ["version", "targets"])
def test_a_model_with_a_part_missing_is_damaged(missing, model, path):
    model.save(path)
    torch.save({key: value for key, value in torch.load(path).items() if key != missing}, path)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_what_is_saved_can_be_loaded(model, path, request):
    torch.serialization.set_crc32_options(False)
    request.addfinalizer(lambda: torch.serialization.set_crc32_options(True))
    model.history = History([np.int64(5)], np.array([0.1]), {np.int32(2): np.str_("diverged")})
    model.save(path)
    assert load(path).history == History([5], [0.1], {2: "diverged"})


def test_a_save_that_fails_leaves_the_earlier_file_and_nothing_else(model, path, monkeypatch):
    model.save(path)
    whole = path.read_bytes()
    for stranger in (ValueError("diverged"), lambda: 0):
        model.history = History(failures={2: stranger})
        with pytest.raises(TypeError, match="Nothing was written"):
            model.save(path)
    model.history = History()
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match=f"No space.*{path.name}'"):
        model.save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == whole
