"""A model's runs under the logged controls alone, beside the data that were held out of its fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fbsde_gym.figures import plain, save_figure
from fbsde_gym.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 2000  # that are kept
_MOST_PLOTTED = 12


@dataclass(frozen=True)
class FreeRun:
    """Stretches of the data, one after another. The model is told only how each begins."""

    logged: np.ndarray  # (rows, readings)
    predicted: np.ndarray
    lengths: tuple[int, ...]
    spread: np.ndarray  # (readings,): over all of the data
    dt: float
    names: tuple[str, ...]

    @property
    def error(self) -> np.ndarray:
        """The root mean square, for each reading."""
        return np.asarray(np.sqrt(np.mean((self.predicted - self.logged) ** 2, axis=0)))

    def __repr__(self) -> str:
        if max(self.lengths) == 1:
            return "The transitions do not follow one another, so no free run can be longer than that step."
        errors, spreads = (np.array2string(values, precision=3) for values in (self.error, self.spread))
        return (
            f"In free runs of up to {max(self.lengths):,} steps on held-out data, the rms error is {errors}, where the "
            f"data have a spread of {spreads}."
        )

    def plot(self, path: PathLike | None = None) -> Figure:
        from matplotlib.figure import Figure

        count, breaks = min(len(self.names), _MOST_PLOTTED), np.cumsum(self.lengths)[:-1]
        figure = Figure(figsize=(8, 1.2 + 1.8 * count), layout="constrained")
        times = np.insert(self.dt * np.arange(len(self.logged), dtype=float), breaks, np.nan)
        style = {"marker": ".", "markersize": 3} if max(self.lengths) == 1 else {}
        for i, axes in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
            logged, predicted = (np.insert(each[:, i], breaks, np.nan) for each in (self.logged, self.predicted))
            axes.plot(times, logged, color="0.6", linewidth=2.5, label="held-out data", **style)
            axes.plot(times, predicted, color="C0", linewidth=1.2, label="free run of the model", **style)
            if self.error[i] > self.spread[i] > 0:  # a run that diverges would flatten the data
                axes.set_ylim(np.nanmin(logged) - 2 * self.spread[i], np.nanmax(logged) + 2 * self.spread[i])
            axes.set_ylabel(plain(self.names[i]))
            axes.set_title(f"rms error {self.error[i]:.3g}", loc="right", fontsize="medium")
        axes.set_xlabel("time (s), over the held-out stretches one after another" if len(breaks) else "time (s)")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
        if path is not None:
            save_figure(figure, path)
        return figure
