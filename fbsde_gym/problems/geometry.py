"""The shape of the state space: lines, angles and unit quaternions.

x: (..., n)    features: (..., size), which are the same for two ways to write one state
An angle gives its sine in its place, and its cosine after the states. A quaternion stands in its place with the sign
that is nearer to the reference. Its ten products come last, since they have no seam.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbsde_gym.problems import angles
from fbsde_gym.steps.quaternions import normalised, with_quaternions
from fbsde_gym.tracing.arrays import Array, choose, constant, namespace

_FIRST, _SECOND = np.triu_indices(4)
_FAR_FROM_THE_SEAM = 0.5  # the cosine of half the turn from the reference
_LEAST_SHARE = 0.25  # of a quaternion's whole spread, for an entry that hardly moves


@dataclass(frozen=True, eq=False)
class Geometry:
    reference: np.ndarray  # (n,)
    angles: tuple[int, ...] = ()
    quaternions: tuple[int, ...] = ()

    @cached_property
    def periods(self) -> np.ndarray:
        return angles.periods(self.angles, len(self.reference))

    @cached_property
    def owners(self) -> np.ndarray:
        """(size,): the state that each feature comes from."""
        products = (first + _SECOND for first in self.quaternions)
        return np.concatenate([np.arange(len(self.reference)), self.angles, *products]).astype(int)

    @property
    def size(self) -> int:
        return len(self.owners)

    def aligned(self, x: Array, like: Array = None) -> Array:
        """The same states, with each quaternion of unit length and on the side of `like`, or of the reference."""
        xp, like = namespace(x), constant(self.reference, x) if like is None else like

        def nearer(q: Array, place: slice) -> Array:
            return q * choose(xp.sum(q * like[..., place], axis=-1) < 0, -1.0, 1.0)[..., None]

        return with_quaternions(normalised(x, self.quaternions), self.quaternions, nearer)

    def difference(self, x: Array, origin: Array) -> Array:
        """x − origin, the short way round. For a quaternion it lies in the tangent space at the origin."""
        if not self.quaternions:
            return angles.wrapped(x - origin, self.periods)
        xp, change = namespace(x), angles.wrapped(self.aligned(x, origin) - origin, self.periods)

        def tangent(part: Array, place: slice) -> Array:
            return part - origin[..., place] * xp.sum(part * origin[..., place], axis=-1)[..., None]

        return with_quaternions(change, self.quaternions, tangent)

    def features(self, x: Array) -> Array:
        if not self.quaternions:
            return angles.features(x, self.angles)
        x = self.aligned(x)
        products = [
            x[..., (first + _FIRST).tolist()] * x[..., (first + _SECOND).tolist()] for first in self.quaternions
        ]
        return namespace(x).concatenate([angles.features(x, self.angles), *products], axis=-1)

    def sizes_by_feature(self, sizes: np.ndarray) -> np.ndarray:
        """From how far each state ranges (n,) to how far each feature does."""
        sizes = sizes.copy()
        for first in self.quaternions:
            own = sizes[first : first + 4]
            own[:] = np.maximum(own, _LEAST_SHARE * np.linalg.norm(own))
        return sizes[self.owners]

    def slopes_by_feature(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From a law's slopes (steps, n, any) about the states x (steps, n), to slopes in the features.

        An angle's deviation becomes the sine of that deviation. So does a quaternion's, if it comes near the seam.
        """
        turned = angles.by_feature(slopes.mT, self.angles).mT * angles.tangents(x, self.angles)[..., None]
        products = []
        for first in self.quaternions:
            q = x[:, place := slice(first, first + 4)]
            tangent = slopes[:, place] - q[..., None] * (q[:, None] @ slopes[:, place])
            mirrored = tangent[:, _SECOND] * q[:, _FIRST, None] * (_FIRST != _SECOND)[:, None]
            clear = np.abs(sides := q @ self.reference[place]).min() > _FAR_FROM_THE_SEAM
            turned[:, place] = clear * np.sign(sides)[:, None, None] * tangent
            products.append((not clear) * (tangent[:, _FIRST] * q[:, _SECOND, None] + mirrored))
        return np.concatenate([turned, *products], axis=1)
