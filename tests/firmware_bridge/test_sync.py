"""The estimate of a device's clock, given exchanges in which the device dates some requests too early."""

import pytest

from firmware_bridge._native import ffi, lib

LATENCY, OFFSET = 100, 2**32 - 1_005_000  # µs; the device's clock wraps 5 ms after the estimate has settled


class Clocks:
    """Exchanges a millisecond apart, over a wire whose bytes take no time. Times are microseconds."""

    def __init__(self) -> None:
        self.sync, self.now = ffi.new("fb_sync *"), 0
        lib.fb_sync_init(self.sync, 0)
        self.exchange([0] * 1000)

    def exchange(self, early: list[int], spacing: int = 1000) -> int:
        """One for each amount by which a request is misdated. Returns how far the estimate is ahead afterwards."""
        for amount in early:
            self.now += spacing
            sent, dated = 1000 * self.now, (OFFSET + self.now + LATENCY - amount) % 2**32
            lib.fb_sync_observe(self.sync, ffi.new("fb_exchange *", (sent, sent, sent + 2000 * LATENCY, 1, 1, dated)))
        return (lib.fb_sync_device_time(self.sync, 1000 * self.now) - OFFSET - self.now + 2**31) % 2**32 - 2**31


@pytest.mark.parametrize("early", [2000, 50_000])
def test_requests_that_seem_early_for_under_10_ms_change_nothing(early: int) -> None:
    clocks = Clocks()
    assert clocks.exchange([early] * 10) == 0
    assert clocks.exchange([0] * 1000) == 0


@pytest.mark.parametrize("early", [2000, 50_000])
def test_requests_that_seem_early_for_10_ms_are_believed(early: int) -> None:
    assert Clocks().exchange([early] * 11) == pytest.approx(-early, abs=5)


def test_the_estimate_moves_by_the_least_that_all_of_them_show() -> None:
    assert Clocks().exchange([9000, 5000, 1000, *[7000] * 8]) == pytest.approx(-1000, abs=5)


def test_one_request_on_time_starts_the_wait_and_the_evidence_afresh() -> None:
    clocks = Clocks()
    assert clocks.exchange([1000] * 9 + [0] + [4000] * 10) == 0
    assert clocks.exchange([4000]) == pytest.approx(-4000, abs=5)


def test_neither_a_slow_loop_nor_a_burst_makes_one_instant_enough() -> None:
    clocks = Clocks()
    assert clocks.exchange([2000], spacing=50_000) == 0
    assert clocks.exchange([2000] * 50, spacing=0) == 0
    assert clocks.exchange([2000], spacing=50_000) == pytest.approx(-2000, abs=5)
