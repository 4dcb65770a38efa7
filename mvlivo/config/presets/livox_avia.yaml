# A Livox Avia with its own IMU. You must supply:
# - For a camera: camera.T_imu_camera, unless /tf_static links its optical frame to the IMU's,
#   and camera.K and camera.distortion, unless it publishes CameraInfo.
# - camera.topic, if there are several cameras.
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
