import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtkin import FileError, Rig
from rtkin.sizing import duties, size
from rtkin.sizing.summaries import BoundingBoxes, MinMaxDecimator
from tests.support.duties import flywheel, four_bar_case, sway, write_recording
from tests.support.paths import EXAMPLES

GIMBAL = Rig.load(EXAMPLES / "gimbal.toml")


@given(st.integers(0, 1000), st.integers(1, 5000), st.integers(1, 7))
def test_decimation_keeps_real_samples_in_order_with_the_extremes(seed, count, blocks):
    values, thinned = np.random.default_rng(seed).standard_cauchy((2, count)), MinMaxDecimator(count, bins=50)
    for rows in np.array_split(np.arange(count), min(blocks, count)):
        thinned.add(rows, values[:, rows])
    for signal, (time, kept) in zip(values, thinned.traces(), strict=True):
        assert (kept.min(), kept.max()) == (signal.min(), signal.max())
        assert (signal[time] == kept).all()
        assert (np.diff(time) >= 0).all()
        assert len(kept) <= 150


@pytest.mark.parametrize("seed", range(4))
def test_the_boxes_are_never_optimistic_and_nearly_exact(seed):
    rng, boxes = np.random.default_rng(seed), BoundingBoxes()
    blocks = [rng.normal(0, scale, (3, 3)) @ rng.normal(0.3, 1, (3, 2000)) for scale in (1e-3, 1, 0.1, 3)]
    for block in blocks:
        boxes.add(np.zeros(2000, int), *block)
    points, weights = np.hstack(blocks), rng.uniform(0, 1, (200, 3)) ** 4
    for sign, corners in ((1, boxes.highest), (-1, boxes.lowest)):
        excess = (sign * weights @ corners).max(axis=1) - (sign * weights @ points).max(axis=1)
        assert (excess > -1e-12).all()
        assert (excess < weights[:, :2] @ np.abs(points[:2]).max(axis=1) / 64).all()


def test_the_result_does_not_depend_on_the_size_of_the_blocks(monkeypatch):
    whole = size(*four_bar_case())
    monkeypatch.setattr(duties, "BLOCK", 777)
    pieces = size(*four_bar_case())
    for name in ("peak_torque", "rms_torque", "regenerated_energy", "peak_temperature", "peak_time"):
        assert getattr(pieces.drives["crank"], name) == pytest.approx(getattr(whole.drives["crank"], name), rel=1e-5)
    assert pieces.bearings[0].equivalent_force == pytest.approx(whole.bearings[0].equivalent_force)


def test_memory_does_not_grow_with_a_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(duties, "BLOCK", 5000)
    paths, peaks = [write_recording(tmp_path / f"{seconds}.mcap", GIMBAL, seconds, sway) for seconds in (20, 120)], []
    size(GIMBAL, paths[0])
    for path in paths:
        tracemalloc.start()
        duration = size(GIMBAL, path).duration
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert duration == pytest.approx(120)
    assert peaks[1] < peaks[0] + 100_000 * 8


def test_measured_torque_is_carried_over_to_another_rotor_and_gear(tmp_path):
    def accelerate(samples):
        samples["qdd_ref"], samples["torque"] = 100, 3 + 1e-4 * 10**2 * 100

    path = write_recording(tmp_path / "run.mcap", flywheel(), 1, accelerate)
    other = flywheel(ratio=20).edited({"motors.m.rotor_inertia": "2e-4 kg*m^2"})
    assert size(other, path, measured=True).drives["crank"].peak_torque == pytest.approx(3 / 20 + 2e-4 * 20 * 100)


def test_torque_that_was_measured_at_the_limit_cannot_pass(tmp_path):
    def saturate(samples):
        samples["torque"], samples["limiting"][:3] = 0.1, 5

    path = write_recording(tmp_path / "run.mcap", GIMBAL, 1, saturate)
    assert size(GIMBAL, path).verdict == "pass"
    result = size(GIMBAL, path, measured=True)
    assert result.verdict == "unknown"
    assert "torque limit for 6 ticks" in result.notes[0]


@pytest.mark.parametrize(
    ("rig", "field", "value", "message"),
    [
        (GIMBAL, "phase", 0, "no enabled drive"),
        (GIMBAL, "torque", np.nan, "size it on the model"),
        (flywheel(), "torque", 0, "has the drives x, y, z"),
    ],
)
def test_a_recording_with_nothing_to_size_is_refused(tmp_path, rig, field, value, message):
    path = write_recording(tmp_path / "run.mcap", GIMBAL, 0.5, lambda samples: samples[field].fill(value))
    with pytest.raises(FileError, match=message):
        size(rig, path, measured=True)
