import contextlib

import pytest

import hil
from rtkin import Controller
from tests.support import rigs


@pytest.fixture
def start():
    """Opens a controller on a lockstep simulator, and returns both."""
    with contextlib.ExitStack() as stack:

        def opened(rig=None, plant=None, **options):
            rig = rig or rigs.gimbal()
            simulator = hil.Simulator(rig, plant=plant, history=10)
            controller = Controller(rig, simulator, **options).open()
            stack.callback(controller.close)
            return controller, simulator

        yield opened
