# A Velodyne with a separate IMU. You must supply:
# - lidar.T_imu_lidar, unless /tf_static links the LiDAR's frame to the IMU's.
# - For a camera: camera.T_imu_camera, unless /tf_static links its optical frame to the IMU's,
#   and camera.K and camera.distortion, unless it publishes CameraInfo.
# - imu.topic and camera.topic, where there are several to choose from.
/**:
  ros__parameters:
    format_version: 1
    lidar:
      topic: /velodyne_points
