"""How poses are paired with a ground truth. Figures compare only under one protocol."""

from typing import NamedTuple

from mvlivo.config.sections import EvalConfig
from mvlivo.inputs.trajectories import PoseSeries

_EVO_TOLERANCE_S = 0.01


class Protocol(NamedTuple):
    interpolates: bool  # or else it pairs the nearest poses
    max_gap_s: float  # over which it interpolates, or between the poses of a pair
    drops_repeats: bool
    lever_arm: tuple[float, ...]  # the point of the rig that the truth follows, unless the IMU

    def __str__(self) -> str:
        owner = next((name for name, each in _OWNERS.items() if each == self), "")
        parts = (
            f"poses interpolated over gaps under {self.max_gap_s:g} s"
            if self.interpolates
            else f"the nearest poses within {1e3 * self.max_gap_s:g} ms",
            "repeated positions of the truth dropped" * self.drops_repeats,
            f"the lever arm {list(self.lever_arm)} m" if self.lever_arm else "no lever arm",
            "aligned by SE(3)",
        )
        return f"{owner} own: " * bool(owner) + ", ".join(filter(None, parts))


_DATASETS = {
    "m2dgr": Protocol(False, _EVO_TOLERANCE_S, False, ()),
    "ntu_viral": Protocol(True, 0.1, True, (-0.293656, -0.012288, -0.273095)),
}
_OWNERS = {"evo's and M2DGR's": _DATASETS["m2dgr"], "NTU VIRAL's": _DATASETS["ntu_viral"]}


def protocol_for(truth: PoseSeries, settings: EvalConfig) -> Protocol:
    if settings.protocol in _DATASETS:
        return _DATASETS[settings.protocol]
    prism = settings.prism_lever_arm_m if truth.quaternions_xyzw is None else ()
    arm = settings.lever_arm_m or (settings.ecef_lever_arm_m if truth.is_ecef else prism)
    arm = arm if any(arm) else ()
    if settings.protocol == "evo":
        return Protocol(False, _EVO_TOLERANCE_S, False, arm)
    return Protocol(True, settings.max_gap_s, settings.drop_repeats, arm)
