"""From an MJCF or a URDF file to MuJoCo's compiled model."""

import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import mujoco

from fbsde_gym.checks import InputError
from fbsde_gym.files import PathLike, read_bytes
from fbsde_gym.progress import notify

_MOST_BYTES = 2**26
_MESH_TYPES = (".stl", ".obj", ".msh")
_DRIVEN = ("revolute", "continuous", "prismatic")


def compiled(path: PathLike) -> Any:
    try:
        root = ET.fromstring(read_bytes(path, _MOST_BYTES))
    except ET.ParseError as error:
        raise InputError(f"{path} is no MJCF or URDF file, as its XML is malformed: {error}.") from None
    if root.tag not in ("mujoco", "robot"):
        raise InputError(f"{path} begins with <{root.tag}>. MJCF begins with <mujoco>, and URDF with <robot>.")
    if any("xacro" in element.tag for element in root.iter()):
        raise InputError(f"{path} holds xacro macros. Expand them first, with: xacro {path} > robot.urdf")
    try:
        return mujoco.MjModel.from_xml_path(str(path)) if root.tag == "mujoco" else _of_a_urdf(root, Path(path))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"MuJoCo cannot compile {path}: {' '.join(str(error).split())}") from None


def _of_a_urdf(root: ET.Element, path: Path) -> Any:
    """It has no actuators, so each joint gets a motor whose control is its torque or force."""
    if missing := _locate_meshes(root, path.resolve().parent):
        notify(f"{missing} meshes of {path.name} are missing or unreadable. They are not drawn, and touch nothing")
    if (extension := root.find("mujoco")) is None:
        extension = ET.SubElement(root, "mujoco")
    if (compiler := extension.find("compiler")) is None:
        compiler = ET.SubElement(extension, "compiler")
    # Every link keeps its name, and one without an <inertial> has no mass.
    compiler.attrib |= {"fusestatic": "false", "discardvisual": "false", "strippath": "false", "meshdir": ""}
    compiler.attrib.setdefault("inertiafromgeom", "false")
    followers: dict[Any, Any] = {}
    for joint in root.findall("joint"):
        if (mimic := joint.find("mimic")) is not None:
            joint.remove(mimic)
            followers |= {joint.get("name"): mimic} if joint.get("type") in _DRIVEN else {}
    spec = mujoco.MjSpec.from_string(ET.tostring(root, encoding="unicode"))
    efforts = {
        joint.get("name"): joint.find("limit") for joint in root.findall("joint") if joint.get("type") in _DRIVEN
    }
    for name in (joint.name for joint in spec.joints if joint.name in efforts):
        if (mimic := followers.get(name)) is not None:
            equality = spec.add_equality(type=mujoco.mjtEq.mjEQ_JOINT, name1=name, name2=mimic.get("joint"))
            equality.data[:5] = float(mimic.get("offset", 0)), float(mimic.get("multiplier", 1)), 0, 0, 0
            continue
        effort = 0.0 if (limit := efforts[name]) is None else float(limit.get("effort", 0))
        motor = spec.add_actuator(name=name, target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        motor.ctrllimited, motor.ctrlrange = effort > 0, [-effort, effort]
    return spec.compile()


def _locate_meshes(root: ET.Element, folder: Path) -> int:
    """Give each its full path, and drop those that have none. Returns how many were dropped."""
    missing, compiler = 0, root.find("mujoco/compiler")
    folders = [folder / ("" if compiler is None else compiler.get("meshdir", "")), folder, *folder.parents]
    for link in root.findall("link"):
        for shape in [*link.findall("visual"), *link.findall("collision")]:
            if (mesh := shape.find("geometry/mesh")) is None:
                continue
            name = Path(mesh.get("filename", "").rpartition("://")[2])
            tails = name, Path(*name.parts[1:]), Path(name.name)  # a package's folder may have another name
            found = next((each / tail for tail in tails for each in folders if (each / tail).is_file()), None)
            if found and _is_readable(found):
                mesh.set("filename", str(found))
            else:
                missing += 1
                link.remove(shape)
    return missing


def _is_readable(mesh: Path) -> bool:
    if mesh.suffix.lower() not in _MESH_TYPES:
        return False
    spec = mujoco.MjSpec()
    spec.add_mesh(name="mesh", file=str(mesh))
    try:
        spec.compile()
    except ValueError:
        return False
    return True
