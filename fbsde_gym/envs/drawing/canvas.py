"""An anti-aliased drawing surface: shapes are drawn oversize, and the picture is then scaled down."""

import os
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

WIDTH, HEIGHT = 640, 480
_OVERSIZE = 3

Color = tuple[int, int, int]
PAPER, INK, GREY, FAINT = (250, 250, 247), (38, 46, 60), (120, 128, 140), (222, 225, 230)
BLUE, GREEN, ORANGE, RED = (37, 99, 200), (22, 150, 100), (235, 135, 30), (210, 50, 55)
PURPLE = (140, 70, 190)


def blend(start: Color, end: Color, share: float) -> Color:
    red, green, blue = (round(a + (b - a) * share) for a, b in zip(start, end, strict=True))
    return red, green, blue


def _font(size: int) -> pygame.font.Font:
    if not pygame.font.get_init():  # the first use, or someone has called pygame.quit()
        pygame.font.init()
    return pygame.font.Font(_font_file(), size)


@cache
def _font_file() -> Path | None:
    """matplotlib's DejaVu Sans, which has Greek letters and looks the same on every machine."""
    spec = find_spec("matplotlib")
    path = Path(str(spec and spec.origin)).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return path if path.is_file() else None


def _oversize(points: Any) -> Any:
    # SDL is slow to fill shapes that reach far off the surface, as a diverged state's do.
    return (np.clip(points, -4 * WIDTH, 5 * WIDTH) * _OVERSIZE).tolist()


class Canvas:
    """Coordinates are pixels of the finished picture, with y downwards. It needs no display."""

    width = WIDTH

    def __init__(self) -> None:
        self._surface = pygame.Surface((WIDTH * _OVERSIZE, HEIGHT * _OVERSIZE), depth=32)
        self._surface.fill(PAPER)

    def polygon(self, points: Any, color: Color) -> None:
        pygame.draw.polygon(self._surface, color, _oversize(points))

    def circle(self, center: Any, radius: float, color: Color, outline: float = 0) -> None:
        pygame.draw.circle(self._surface, color, _oversize(center), radius * _OVERSIZE, round(outline * _OVERSIZE))

    def box(self, left: float, top: float, width: float, height: float, color: Color, rounding: int = 0) -> None:
        area = _oversize([left, top, width, height])
        pygame.draw.rect(self._surface, color, area, border_radius=rounding * _OVERSIZE)

    def line(self, points: Any, color: Color, width: float = 1) -> None:
        """A polyline with round joints."""
        for start, end in pairwise(np.asarray(points, dtype=float)):
            side = _across(end - start) * width / 2
            self.polygon([start + side, end + side, end - side, start - side], color)
        for point in points:
            self.circle(point, width / 2, color)

    def dashes(self, start: Any, end: Any, color: Color, width: float = 2) -> None:
        marks = np.linspace(start, end, 2 * int(np.clip(np.linalg.norm(np.subtract(end, start)) / 12, 1, 60)))
        for dash in marks.reshape(-1, 2, 2):
            self.line(dash, color, width)

    def arrow(self, points: Any, color: Color, width: float = 4) -> None:
        """A polyline whose head grows with it, so that a zero arrow is nothing."""
        points = np.asarray(points, dtype=float)
        length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
        if length > 1:
            side = _across(points[-1] - points[-2]) * min(1.8 * width, length / 2)
            ahead = np.array([side[1], -side[0]]) * 1.7
            self.line(points, color, min(width, length / 2))
            self.polygon([points[-1] + side, points[-1] + ahead, points[-1] - side], color)

    def trail(self, points: Sequence[Any] | np.ndarray, color: Color, width: float = 3) -> None:
        """A path that fades towards its beginning."""
        points = np.asarray(points)[:: -max(1, len(points) // 200)][::-1]
        for number, segment in enumerate(pairwise(points), start=1):
            self.line(segment, blend(PAPER, color, 0.15 + 0.55 * number / len(points)), width)

    def text(self, words: str, position: Any, size: int = 14, color: Color = INK, anchor: str = "midleft") -> None:
        image = _font(size * _OVERSIZE).render(words, True, color)
        self._surface.blit(image, image.get_rect(**{anchor: _oversize(position)}))

    def part(self, *area: int) -> pygame.Surface:
        """The oversize surface itself, within (left, top, width, height)."""
        return self._surface.subsurface(_oversize(area))

    def pixels(self) -> np.ndarray:
        """uint8, shape (HEIGHT, WIDTH, 3)."""
        picture = pygame.transform.smoothscale(self._surface, (WIDTH, HEIGHT))
        return np.frombuffer(pygame.image.tobytes(picture, "RGB"), np.uint8).reshape(HEIGHT, WIDTH, 3).copy()


def _across(direction: np.ndarray) -> np.ndarray:
    return np.array([-direction[1], direction[0]]) / max(float(np.linalg.norm(direction)), 1e-9)
