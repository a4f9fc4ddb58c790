"""A whole controller, from observation to action, as a file that runs without this library."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name != "export_onnx":  # which was released under this name, and needs onnx
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from fbsde_gym.agents.export.onnx_model import export_onnx

    return export_onnx
