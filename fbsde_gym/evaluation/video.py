"""Animations of evaluated episodes: GIF, MP4 or a window."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
from PIL import Image

from fbsde_gym.checks import InputError, as_count, as_number
from fbsde_gym.envs.drawing.frame import draw_frame
from fbsde_gym.envs.drawing.window import Window
from fbsde_gym.evaluation.episodes import Evaluation
from fbsde_gym.files import PathLike, check_writable, replacing

_PAUSE = 1.0  # seconds on the last frame
_MOST_FRAMES = 500
_LONGEST, _SHORTEST = 60.0, 0.1  # seconds. Other episodes are not shown in real time, but in this many:
_FITTED = 5.0
_GIF_TICK = 0.01  # a GIF counts in these, and browsers slow down a frame of under two


def check_video_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"Cannot write {path}: end the name in .gif or .mp4.")
    check_writable(path)


def _length(results: Mapping[str, Evaluation]) -> int:
    """The steps until the first episode of each result is over, or its problem's cut-off."""
    return max(min(int(result.last_steps[0]), result.problem.steps) for result in results.values())


def _pace(results: Mapping[str, Evaluation], fps: int) -> tuple[int, float]:
    """The steps in a frame, and the seconds that a step is shown for."""
    dt, steps = next(iter(results.values())).problem.dt, _length(results)
    seconds = dt if _SHORTEST <= round(steps * dt, 9) <= _LONGEST else _FITTED / steps
    return max(math.ceil(1 / (fps * seconds) - 0.01), -(-steps // _MOST_FRAMES)), seconds


def _shown_steps(results: Mapping[str, Evaluation], stride: int) -> list[int]:
    return [*range(0, _length(results), stride), _length(results)]


def _frame(title: str, result: Evaluation, k: int) -> np.ndarray:
    k = min(k, int(result.last_steps[0]))
    jumped = None if result.jumped is None else result.jumped[0, :k]
    signals = None if result.signals is None else result.signals[0, : k + 1]
    return draw_frame(result.problem, result.states[0, : k + 1], result.controls[0, :k], jumped, title, signals)


def _frames(results: Mapping[str, Evaluation], stride: int, columns: int) -> Iterator[np.ndarray]:
    """The first episode of each result, side by side."""
    columns = min(columns, len(results))
    for k in _shown_steps(results, stride):
        panels = [_frame(title, result, k) for title, result in results.items()]
        panels += [np.full_like(panels[0], panels[0][0, 0])] * (-len(panels) % columns)
        yield np.vstack([np.hstack(panels[first : first + columns]) for first in range(0, len(panels), columns)])


def write_video(
    path: PathLike,
    results: Evaluation | Mapping[str, Evaluation],
    *,
    fps: int = 50,
    columns: int = 3,
    scale: float = 1.0,
) -> None:
    """Animate the first episode of each result in real time. One of over a minute or under 0.1 s takes five seconds.

    Args:
        path: a .gif or .mp4 file to write.
        results: what `evaluate` returned, or several by their titles, to show side by side.
        fps: frames a second, of which at most 50 are used. By default 50.
        columns: of the results. By default 3.
        scale: of the picture. By default 1.

    Raises:
        ValueError: if the file is of another type or cannot be written.
    """
    results = {results.problem.name: results} if isinstance(results, Evaluation) else results
    if not (
        isinstance(results, Mapping) and results and all(isinstance(each, Evaluation) for each in results.values())
    ):
        raise InputError("write_video takes a path, and then a result of evaluate, or a dict of them by their titles.")
    check_video_path(path)
    columns, scale = as_count("columns", columns, 100), as_number("scale", scale, "positive")
    stride, seconds = _pace(results, min(as_count("fps", fps, 10**6), 50))
    images = (Image.fromarray(frame) for frame in _frames(results, stride, columns))
    scaled = (image.resize((round(image.width * scale), round(image.height * scale))) for image in images)
    with replacing(path) as scratch:
        if scratch.suffix.lower() == ".gif":
            _write_gif(scratch, scaled, seconds * np.array(_shown_steps(results, stride)))
        else:
            _write_mp4(scratch, scaled, stride * seconds)


def _write_gif(path: Path, images: Iterable[Image.Image], times: np.ndarray) -> None:
    frames = list(images)
    # One palette for all, so that still parts neither flicker nor take space.
    sample = Image.fromarray(np.vstack([np.asarray(frame) for frame in frames[:: max(1, len(frames) // 4)]]))
    palette = sample.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    ticks = np.diff(np.rint(times / _GIF_TICK)).clip(2)  # rounding the times, not the gaps, lets no error add up
    durations = [round(1000 * seconds) for seconds in (*(ticks * _GIF_TICK), _PAUSE)]
    first.save(path, save_all=True, append_images=rest, duration=durations, loop=0)


def _write_mp4(path: Path, images: Iterator[Image.Image], seconds: float) -> None:
    import imageio_ffmpeg

    image = next(images)
    writer = imageio_ffmpeg.write_frames(str(path), image.size, fps=1 / seconds, quality=8, macro_block_size=2)
    writer.send(None)
    for frame in chain([image], images):
        writer.send(frame.tobytes())
    writer.close()


def play(title: str, result: Evaluation | Mapping[str, Evaluation]) -> None:
    """Show the first episode in a window, or those of several results side by side."""
    results = {title: result} if isinstance(result, Evaluation) else result
    stride, seconds = _pace(results, 50)
    fps = 1 / (stride * seconds)
    window, frames = Window(title, fps), list(_frames(results, stride, 3))
    try:
        window.show(frames[0])
        if not window.visible:
            raise InputError("There is no display to open a window on. Write a file instead, with --out rollout.gif.")
        for frame in frames + frames[-1:] * round(_PAUSE * fps):
            window.show(frame)
    finally:
        window.close()
