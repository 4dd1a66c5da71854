import numpy as np
import pytest

from rtkin.compiling import compiled, scratch
from rtkin.mechanisms.tiles import ROWS, Tile, load_tile, store_tile, tile_row


@compiled
def through_a_tile(rows, count, like, seen, out):
    tile = scratch(Tile)
    load_tile(tile, rows, 3, count, like)
    for i in range(count):
        for column, cell in enumerate(tile_row(tile, i, like)):
            seen[i, column] = cell
    store_tile(tile, out, 5, count, like)


@pytest.mark.parametrize("width", [3, 8, 9, 18])
def test_rows_pass_through_a_tile_unchanged_and_nothing_else_is_written(width):
    rows = np.arange((ROWS + 3.0) * width).reshape(-1, width)
    for count in (0, 1, 7, 8, 9, ROWS - 1, ROWS):
        seen, out = np.empty((count, width)), np.full((ROWS + 9, width), -1.0)
        through_a_tile(rows, count, (0.0,) * width, seen, out)
        assert (seen == rows[3 : 3 + count]).all()
        assert (out[5 : 5 + count] == seen).all()
        assert (out[:5] == -1).all()
        assert (out[5 + count :] == -1).all()
