"""The tests of the IMU's readings against gravity and against the LiDARs' motion."""

from collections.abc import Iterator

import numpy as np

from mvlivo.diagnosis import accelerometer, tuning
from mvlivo.diagnosis.evidence import Evidence
from mvlivo.diagnosis.finding import Finding
from mvlivo.diagnosis.hand_eye import SILENT_GYRO, RateFit, fit_forces
from mvlivo.geometry import se3, so3
from mvlivo.measurements import STANDARD_GRAVITY


def gravity_strength(evidence: Evidence) -> Iterator[Finding]:
    """Turning only shortens the mean force, and shaking only lengthens the mean norm."""
    if (imu := evidence.imu) is None or (seconds := np.ptp(imu.times)) <= 0:
        return
    least, most = np.linalg.norm(imu.accel.mean(0)), np.linalg.norm(imu.accel, axis=1).mean()
    tolerance = tuning.GRAVITY_TOLERANCE + tuning.GREATEST_SPEED_CHANGE / seconds
    if least - tolerance < STANDARD_GRAVITY < most + tolerance:
        yield Finding("passed", "The accelerometer feels about as much as gravity.")
        return
    force = np.median(np.linalg.norm(imu.accel, axis=1))
    scale = evidence.config.imu.accel_scale * STANDARD_GRAVITY / force
    yield Finding(
        "fault",
        f"The accelerometer feels {force:.1f} m/s^2, where gravity is 9.8. Possible causes: a "
        "wrong range or unit in its driver"
        + ", or gravity that is taken out" * bool(force < 9.8)
        + ".",
        settings={"imu.accel_scale": float(f"{scale:.3g}")},
    )


def gyro_scale(evidence: Evidence) -> Iterator[Finding]:
    for name, fit in evidence.rate_fits.items():
        if fit == SILENT_GYRO:
            yield Finding(
                "fault",
                f"{SILENT_GYRO.capitalize()}. If the driver gives the gyro and the accelerometer a "
                "topic each, have it unite them.",
            )
        elif isinstance(fit, str):
            yield Finding("skipped", f"The gyro against the {name}'s turns: {fit}.")
        elif fit.is_gain_wrong:
            yield Finding(
                "fault",
                f"The gyro reads {fit.gain:.3g} times the {name}'s rate of turn. Possible causes: "
                "a "
                "wrong unit or range in its driver" + ", or clipping" * (0.3 < fit.gain < 1) + ".",
                settings=fit.gain_settings(evidence.config.imu),
            )
        else:
            yield Finding("passed", f"The gyro turns as fast as the {name}.")


def gross_calibration(evidence: Evidence) -> Iterator[Finding]:
    """Errors that would mislead the filter, so that it could not measure them itself."""
    for name in evidence.own_paths:
        if not isinstance(fit := evidence.rate_fits.get(name), RateFit):
            continue
        lidar, given = evidence.config.lidars[name], evidence.extrinsic(name)
        texts, settings = [], dict[str, object]()
        if abs(fit.offset) > tuning.GROSS_OFFSET_S and fit.unshifted_residual > 1.3 * fit.residual:
            texts.append(f"The {name}'s times are {-fit.offset * 1e3:+.0f} ms off the gyro's.")
            settings[f"{name}.time_offset_s"] = round(float(lidar.time_offset_s + fit.offset), 3)
        angle = np.linalg.norm(so3.log(fit.R_imu_sensor @ given[:3, :3].T))
        is_turned = angle > tuning.GROSS_ANGLE and fit.misfit_of(given[:3, :3]) > fit.residual
        if lidar.T_imu_lidar and is_turned:
            texts.append(f"The {name}'s rotation is {np.degrees(angle):.0f} deg off the gyro's.")
            T = se3.pose(fit.R_imu_sensor, given[:3, 3])
            settings[f"{name}.T_imu_lidar"] = (T.round(4) + 0.0).ravel().tolist()
        if texts:
            yield Finding("fault", f"{' '.join(texts)} Run `mvlivo calibrate`.", name, settings)


def accelerometer_axes(evidence: Evidence) -> Iterator[Finding]:
    if (imu := evidence.imu) is None:
        return
    for name, own in evidence.own_paths.items():
        fit = evidence.rate_fits[name]
        if isinstance(fit, RateFit) and (
            way := fit_forces(own, imu, fit, evidence.extrinsic(name))[1]
        ):
            yield accelerometer.complaint(way, evidence.config.imu)
            return
    if (path := evidence.path) is None:
        return
    times = (path.stamps_ns - imu.origin_ns) * 1e-9
    found = accelerometer.accelerations(times, path.T_world_imu, imu.times, imu.accel)
    ways = accelerometer.readings(found) if found else []
    if ways and (way := accelerometer.better_reading(ways)):
        yield accelerometer.complaint(way, evidence.config.imu)
    elif ways and accelerometer.is_confirmed(ways):
        yield Finding("passed", "The accelerometer feels the accelerations that the LiDAR sees.")
    else:
        yield Finding("skipped", "The accelerometer's signs and axes: the rig hardly accelerates.")
