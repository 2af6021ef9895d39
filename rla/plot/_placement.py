"""Find a free place for each label near the tip of its arrow.

All lengths are in pixels. A box is a 2×2 array of its lower left and upper right corners,
and a line is a 2×2 array of its ends.
"""

import numpy as np

# Places tried along each side of the frame, and how many of the nearest are weighed fully.
_GRID = 100
_SHORTLIST = 600
# A label goes this many gaps further from its tip to keep one line out of one label.
_CROSSING_COST = 12
# Of two places equally near the tip, this prefers the one that the arrow points at.
_AIM_WEIGHT = 0.3


def place_labels(
    sizes: np.ndarray,
    tips: np.ndarray,
    origin: np.ndarray,
    frame: np.ndarray,
    taken: list[np.ndarray],
    gap: float,
) -> list[np.ndarray | None]:
    """Return a box for each label in turn, or None if its tip is out of view or it has no room.

    Boxes lie in the frame, and keep `gap` from the tips, the taken boxes and one another.
    """
    steps = np.linspace(frame[0], frame[1], _GRID)
    centers = np.stack(np.meshgrid(*steps.T), axis=-1).reshape(-1, 2)
    taken, lines = list(taken), [np.array([origin, tip]) for tip in tips]
    dots = np.stack([tips, tips], axis=1)
    placed: list[np.ndarray | None] = []
    for size, tip in zip(sizes, tips, strict=True):
        obstacles = np.concatenate([dots, np.reshape(taken, (-1, 2, 2))])
        free = centers[_is_free(steps, size / 2 + gap, frame, obstacles)]
        if not len(free) or np.any((tip < frame[0]) | (tip > frame[1])):
            placed.append(None)
            continue
        boxes = np.stack([free - size / 2, free + size / 2], axis=1)
        box = _best(boxes, tip, origin, np.reshape(taken, (-1, 2, 2)), np.array(lines), gap)
        placed.append(box)
        taken.append(box)
        lines.append(np.array([tip, nearest_point(box, tip)]))
    return placed


def nearest_point(boxes: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.clip(point, boxes[..., 0, :], boxes[..., 1, :])


def _is_free(
    steps: np.ndarray, reach: np.ndarray, frame: np.ndarray, obstacles: np.ndarray
) -> np.ndarray:
    """Tell which grid points are more than `reach` from the frame's edge and each obstacle."""
    low, high = steps - reach, steps + reach
    inside = (low >= frame[0]) & (high <= frame[1])
    meets = ((low < obstacles[:, None, 1]) & (high > obstacles[:, None, 0])).astype(float)
    # Boxes overlap if they do along both axes, so one product counts overlaps on the whole grid.
    overlaps = meets[..., 1].T @ meets[..., 0]
    return (np.outer(inside[:, 1], inside[:, 0]) & (overlaps == 0)).ravel()


def _best(
    boxes: np.ndarray,
    tip: np.ndarray,
    origin: np.ndarray,
    taken: np.ndarray,
    lines: np.ndarray,
    gap: float,
) -> np.ndarray:
    """Return the box that is near the tip and puts the fewest lines through labels."""
    aim = tip + (tip - origin) * 4 * gap / max(float(np.hypot(*(tip - origin))), gap)
    ends = nearest_point(boxes, tip)
    cost = np.hypot(*(ends - tip).T) + _AIM_WEIGHT * np.hypot(*(boxes.mean(axis=1) - aim).T)
    near = np.argsort(cost)[:_SHORTLIST]
    leaders = np.stack(np.broadcast_arrays(tip, ends[near]), axis=1)
    crossings = _crosses(lines, boxes[near]).sum(axis=0) + _crosses(leaders, taken).sum(axis=1)
    return boxes[near[np.argmin(cost[near] + _CROSSING_COST * gap * crossings)]]


def _crosses(lines: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Tell for each line and each box whether they meet: no axis separates them if they do."""
    dx, dy = (lines.mean(axis=1)[:, None] - boxes.mean(axis=1)).transpose(2, 0, 1)
    run, rise = (lines[:, 1] - lines[:, 0]).T[..., None] / 2
    width, height = (boxes[:, 1] - boxes[:, 0]).T / 2
    return (
        (abs(dx) <= width + abs(run))
        & (abs(dy) <= height + abs(rise))
        & (abs(dx * rise - dy * run) <= width * abs(rise) + height * abs(run))
    )
