# FAST-LIVO2's handheld Avia rig (Zheng et al.). Where a sequence comes with a calibration of
# its own, read that with `mvlivo import`.
/**:
  ros__parameters:
    format_version: 1
    lidar:
      topic: /livox/lidar
      T_imu_lidar: [1.0, 0.0, 0.0, 0.04165,
                    0.0, 1.0, 0.0, 0.02326,
                    0.0, 0.0, 1.0, -0.0284,
                    0.0, 0.0, 0.0,     1.0]
    imu:
      topic: /livox/imu
    camera:
      topic: /left_camera/image
      T_imu_camera: [0.00610193, -0.00615449,   0.999962, 0.06736994,
                      -0.999863,   0.0153796, 0.00619598, 0.04124177,
                     -0.0154172,   -0.999863, -0.0060598, 0.07642167,
                            0.0,         0.0,        0.0,        1.0]
      K: [1293.56944, 1293.3155, 626.91359, 522.799224]
      distortion: [-0.07616, 0.123001, -0.00113, 0.000251]
      size: [1280, 1024]
      time_offset_s: 0.1
