"""The function that the tick calls through a pointer at each `Stage`, and its memory."""

from typing import Annotated

from rtkin.compiling import Struct, at, callback
from rtkin.control.loop.layout import Loop, Stage
from rtkin.mechanisms.contract import MAX_DRIVES
from rtkin.mechanisms.vectors import with_item

from .corrections import Corrections, correct_command, correct_reading
from .shaping import Shaper, restore_plan, shape


class CompensationMemory(Struct):
    shaper: Shaper
    corrected: Annotated[list[int], MAX_DRIVES]
    drives: Annotated[list[Corrections], MAX_DRIVES]


def compensate(loop: Loop, stage: int, dt: float) -> None:
    memory = at(CompensationMemory, loop.compensation_memory)
    if stage == Stage.BEFORE_PLANNING:
        restore_plan(memory.shaper, loop, dt)
    elif stage == Stage.AFTER_PLANNING:
        shape(memory.shaper, loop, dt)
    else:
        for i in range(loop.model.drives):
            if memory.corrected[i] and stage == Stage.BEFORE_MEASURING:
                correct_reading(memory.drives[i], loop, i)
            elif memory.corrected[i]:
                effort = correct_command(memory.drives[i], loop, i, dt)
                loop.sample.feedforward = with_item(loop.sample.feedforward, i, effort)


COMPENSATE = callback(compensate)
