"""The lease: one holder at a time, and the eviction of a holder whose heartbeat has stopped."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mcsim.common import lease
from mcsim.common.lease import Lease


class StopWaiting(Exception):
    """Ends a wait that would otherwise go on."""


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.01)
    return tmp_path / "lease"


def test_exactly_one_of_many_takes_the_lease(place):
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(lambda _: Lease(place).try_to_take(), range(8))) == 1
    assert list(place.parent.iterdir()) == [place]


def test_a_lease_is_released_after_an_error_and_leaves_no_files(place):
    holder = Lease(place)
    assert holder.try_to_take()
    with pytest.raises(ZeroDivisionError), holder.held():
        raise ZeroDivisionError
    assert not list(place.parent.iterdir())
    assert Lease(place).try_to_take()


def test_a_holder_with_a_heartbeat_is_not_evicted(place, monkeypatch):
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 0.5)
    holder = Lease(place)
    deadline = time.monotonic() + 1

    def stop_at_deadline():
        if time.monotonic() > deadline:
            raise StopWaiting

    assert holder.try_to_take()
    with holder.held():
        with pytest.raises(StopWaiting):
            Lease(place).wait_for_holder(stop_at_deadline)
        assert not holder.is_lost


def test_a_silent_holder_is_evicted_and_cannot_release_its_successors_lease(place, monkeypatch):
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 0.05)
    silent = Lease(place)
    successor = Lease(place)
    assert silent.try_to_take()
    assert not successor.try_to_take()
    successor.wait_for_holder()
    assert successor.try_to_take()
    with silent.held():
        assert silent.is_lost
    assert not successor.is_lost


def test_a_lease_in_a_missing_folder_is_an_error(place):
    with pytest.raises(FileNotFoundError):
        Lease(place / "missing" / "lease").try_to_take()
