"""What a MuJoCo model holds that would change its motion, and that `Robot` lacks."""

from collections.abc import Iterable
from typing import Any

import mujoco
import numpy as np

from fbsde_gym.checks import InputError, check_choice
from fbsde_gym.importers.robots.forces import is_on
from fbsde_gym.importers.robots.tree import SLIDE

_FLAGS = {"contacts": "CONTACT", "equalities": "EQUALITY", "limits": "LIMIT", "friction": "FRICTIONLOSS"}
IGNORABLE = (*_FLAGS, "tendons")
_TENDON_FORCES = ("stiffness", "damping", "frictionloss", "limited", "armature", "stiffnesspoly", "dampingpoly")
_BY_FIELD = {  # older versions of MuJoCo lack some of these
    "flexible bodies": ["nflex"],
    "actuators with a state of their own": ["na"],
    "plugins": ["body_plugin", "actuator_plugin"],
    "the ellipsoid model of fluid forces": ["geom_fluid"],
    "polynomial springs or dampers": ["jnt_stiffnesspoly", "dof_dampingpoly"],
    "plastic joints": ["nplastic"],
    "actuators with a damping or an armature of their own": [
        *("actuator_damping", "actuator_dampingpoly", "actuator_armature")
    ],
    "actuators with a delay": ["actuator_delay"],
    "gravity compensation through actuators": ["jnt_actgravcomp"],
}


def leave_out(model: Any, ignored: Iterable[str]) -> None:
    """In place, so that MuJoCo too simulates the model without them."""
    for name in ignored:
        check_choice("part to ignore", name, IGNORABLE)
        if name in _FLAGS:
            model.opt.disableflags |= int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{_FLAGS[name]}"))
        for field in _TENDON_FORCES * (name == "tendons"):
            getattr(model, f"tendon_{field}", np.zeros(0))[:] = 0


def refuse_the_rest(model: Any) -> None:
    optional = {
        "contacts": _touching(model) if is_on(model, "constraint", "contact") else "",
        "equalities": "such as a mimic joint" * bool(model.eq_active0.any() and is_on(model, "constraint", "equality")),
        "tendons": "that exert a force" * any(_is_set(model, f"tendon_{field}") for field in _TENDON_FORCES),
    }
    lacking = [name for name, fields in _BY_FIELD.items() if any(_is_set(model, field) for field in fields)]
    lacking += ["the noslip solver"] * bool(model.opt.noslip_iterations and model.dof_frictionloss.any())
    if lacking := lacking or [*dict.fromkeys(filter(None, (_of_the_actuator(model, i) for i in range(model.nu))))]:
        raise InputError(f"This model has {' and '.join(lacking)}, which Robot lacks. Take that out of the model.")
    if found := [name for name, example in optional.items() if example]:
        raise InputError(
            f"This model has {' and '.join(f'{name} ({optional[name]})' for name in found)}, which Robot lacks. To "
            f"leave them out, pass ignore={found}. The motion is then wrong wherever they would act."
        )


def _is_set(model: Any, field: str) -> bool:
    return bool(np.any(getattr(model, field, 0) != (-1 if field.endswith("plugin") else 0)))


def _of_the_actuator(model: Any, number: int) -> str:
    gain, bias = mujoco.mjtGain(model.actuator_gaintype[number]), mujoco.mjtBias(model.actuator_biastype[number])
    transmission, (target, other) = mujoco.mjtTrn(model.actuator_trntype[number]), model.actuator_trnid[number]
    gain, bias, transmission = (each.name.partition("_")[2].lower() for each in (gain, bias, transmission))
    if gain not in ("fixed", "affine") or bias not in ("none", "affine"):
        return f"an actuator of type {bias if gain in ('fixed', 'affine') else gain}"
    if transmission.startswith("joint") and model.jnt_type[target] >= SLIDE:
        return ""
    if transmission not in ("joint", "site") or (transmission == "site" and other >= 0):
        return f"an actuator with a {'refsite' if transmission == 'site' else transmission} transmission"
    terms = (gain == "affine") * model.actuator_gainprm[number], (bias == "affine") * model.actuator_biasprm[number]
    if np.any([each[1 : 2 + (transmission == "site")] for each in terms]):
        return "a servo on a site, or a position servo on a ball or free joint"
    return ""


def _touching(model: Any) -> str:
    """Two geoms that MuJoCo would let collide, or an empty string."""
    body = model.geom_bodyid
    weld = model.body_weldid[body]
    parent = model.body_weldid[model.body_parentid[weld]]
    related = (parent[:, None] == weld) & (weld > 0) & is_on(model, "filterparent")
    excluded = np.isin((body[:, None] << 16) + body, model.exclude_signature)
    matching, apart = (model.geom_contype[:, None] & model.geom_conaffinity) > 0, related | excluded
    pairs: list[Any] = np.argwhere(matching & (weld[:, None] != weld) & ~apart & ~apart.T).tolist()
    pairs += zip(model.pair_geom1, model.pair_geom2, strict=True)
    if not pairs:
        return ""
    return "as between " + " and ".join(repr(model.geom(i).name or model.body(body[i]).name) for i in pairs[0])
