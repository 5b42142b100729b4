"""Finding text that collides or is cut off in a drawn figure."""

from itertools import combinations
from unittest import mock

from matplotlib.text import Text


def drawn_texts(figure):
    """Each string that the figure shows, with its box in pixels."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[text] = (text.get_text(), Text.get_window_extent(text, renderer).frozen())

    with mock.patch.object(Text, "draw", record):
        figure.canvas.draw()
    return list(found.values())


def layout_faults(figure):
    texts, frame = drawn_texts(figure), figure.bbox.padded(0.5)
    faults = [
        f"{text!r} is cut off" for text, box in texts if not all(frame.contains(*p) for p in box.corners())
    ]
    inner = [(text, box.padded(-0.5)) for text, box in texts]
    return faults + [f"{a!r} meets {b!r}" for (a, p), (b, q) in combinations(inner, 2) if p.overlaps(q)]
