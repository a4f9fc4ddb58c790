"""The window of `render_mode="human"`."""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.envs.drawing.canvas import pygame

_open_windows: WeakValueDictionary[int, "Window"] = WeakValueDictionary()


class Window:
    """Shows frames in real time, beside any other windows. Once the user closes it, it ignores further frames."""

    def __init__(self, title: str, fps: float) -> None:
        self._title, self._fps, self._clock = title, fps, pygame.time.Clock()
        self.native: Any = None
        self.closed = False

    def show(self, frame: np.ndarray) -> None:
        if self.closed:
            return
        if self.native is None or not pygame.display.get_init():
            self._open(frame.shape[1::-1])
        self.native.get_surface().blit(pygame.image.frombuffer(frame.tobytes(), frame.shape[1::-1], "RGB"), (0, 0))
        self.native.flip()
        for event in pygame.event.get(pygame.WINDOWCLOSE):  # other events are the user's to read
            if owner := next((w for w in _open_windows.values() if w.native is getattr(event, "window", None)), None):
                owner.close()
            else:
                pygame.event.post(event)
        self._clock.tick(self._fps)

    @property
    def visible(self) -> bool:
        """False where SDL found no screen and draws to memory instead."""
        return not self.closed and pygame.display.get_driver() not in ("offscreen", "dummy")

    def close(self) -> None:
        if self.native is not None and pygame.display.get_init():
            self.native.destroy()
        self.closed, self.native = True, None

    def _open(self, size: tuple[int, ...]) -> None:
        try:
            pygame.display.init()
            self.native = pygame.Window(self._title, size)
        except pygame.error as error:
            raise InputError(f'Cannot open a window ({error}). Use render_mode="rgb_array".') from None
        _open_windows[id(self)] = self
