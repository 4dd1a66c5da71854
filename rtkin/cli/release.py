"""rtkin release"""

import contextlib

from .output import RigArgument
from .ports import PortOption, open_ports


def release(rig: RigArgument, port: PortOption = None) -> None:
    """Switch off drives that an earlier program has left holding position. Support the load first: it may fall."""
    with open_ports(rig, port) as ports:
        from rtkin import Rig
        from rtkin.control.connecting.wiring import Wiring

        with contextlib.closing(Wiring(Rig.load(rig), ports)) as wiring:
            wiring.disable()
    print("All drives are off.")
