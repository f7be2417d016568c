"""Walker's alias tables: a weighted draw from one random word and one cell."""

from assocd.core.arrays import Floats, Indices, signed
from assocd.kernels.jit import leaf

# A cell gives its OWN choice if 31 random bits are below its CUT, and else the OTHER.
CUT, OWN, OTHER = range(3)


@leaf
def fill_table(cells: Indices, first: int, heights: Floats) -> None:
    """Fill CUT and OTHER in the k rows of `cells` from `first`, which already hold their OWN choices.

    `heights` (k,) are the choices' weights over their mean, and are overwritten.
    Short cells are topped up from the current tall one, which is itself next as soon as that makes it short.
    """
    for place in range(heights.size):
        cells[first + place, CUT], cells[first + place, OTHER] = 0, cells[first + place, OWN]
    tall = 0
    for place in range(heights.size):
        short = place
        while heights[short] < 1 and short <= place:
            while tall < heights.size and heights[tall] < 1:
                tall += 1
            if tall == heights.size:
                return
            cells[first + short, CUT] = signed(max(heights[short], 0.0) * 2.0**31)
            cells[first + short, OTHER] = cells[first + tall, OWN]
            heights[tall] -= 1 - heights[short]
            short = tall
