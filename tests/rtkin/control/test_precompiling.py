import pytest

from rtkin.compiling.structs import parameter_types
from rtkin.control.connecting import precompiling
from rtkin.control.loop.tick import control_loop, take_over
from tests.support import rigs


def test_the_worker_compiles_for_the_types_that_the_controller_passes(start):
    machine, _ = start()
    machine.step()
    for entry_point in (control_loop, take_over):
        assert entry_point.signatures == [parameter_types(entry_point.py_func)]


def test_commands_need_nothing_more_once_the_drives_are_enabled(start, monkeypatch):
    machine, _ = start()
    monkeypatch.setattr("rtkin.compiling.machine_code.ContentCache.load_overload", lambda *_: pytest.fail("compiled"))
    machine.move((0.1, 0.2, 0.1), drives=True)
    machine.wait()
    machine.move(machine.rig.mechanism.forward((0.0, 0.1, 0.0)))
    machine.wait()
    machine.rate((0.1, 0.0, 0.0), drives=True)
    machine.sleep(0.05)
    assert machine.state.qd_ref[0] > 0


def test_an_interrupt_stops_the_worker(monkeypatch):
    def interrupt(rig):
        raise KeyboardInterrupt

    calls = []
    monkeypatch.setattr(precompiling, "start_worker", lambda *entry_points: calls.append("start"))
    monkeypatch.setattr(precompiling, "stop_worker", lambda: calls.append("stop"))
    monkeypatch.setattr(precompiling, "new_loop", interrupt)
    with pytest.raises(KeyboardInterrupt):
        precompiling.compile_loop(rigs.gimbal())
    assert calls == ["start", "stop"]
