"""What every plot shares."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from fbsde_gym.checks import check_choice
from fbsde_gym.files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plain(text: str) -> str:
    """`text` as matplotlib must be given it to print it as it is."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = Path(path).suffix[1:].lower()
    check_choice("image type", kind, ["png", "svg", "pdf", "jpg"])
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=100, format=kind)
