# An Ouster with its own IMU, which the driver links to the LiDAR in /tf_static. You must supply:
# - For a camera: camera.T_imu_camera, unless /tf_static links its optical frame to the IMU's,
#   and camera.K and camera.distortion, unless it publishes CameraInfo.
# - camera.topic, if there are several cameras.
# - A timestamp_mode in the driver that puts it on the camera's clock; its default is uptime.
/**:
  ros__parameters:
    format_version: 1
    lidar:
      topic: /ouster/points
    imu:
      topic: /ouster/imu
