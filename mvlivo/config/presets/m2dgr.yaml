# M2DGR (Yin et al.): VLP-32C, Handsfree IMU and the RealSense colour camera.
# A cloud is stamped at its end and its point times are negative, so it needs no offset.
/**:
  ros__parameters:
    format_version: 1
    lidar:
      topic: /velodyne_points
      T_imu_lidar: [1.0, 0.0, 0.0,  0.27255,
                    0.0, 1.0, 0.0, -0.00053,
                    0.0, 0.0, 1.0,  0.17954,
                    0.0, 0.0, 0.0,  1.0]
    imu:
      topic: /handsfree/imu
    camera:
      topic: /camera/color/image_raw/compressed
      optional: true  # street_09 and street_10 lack it
      T_imu_camera: [ 0.0,  0.0, 1.0,  0.57711,
                     -1.0,  0.0, 0.0, -0.00012,
                      0.0, -1.0, 0.0,  0.83333,
                      0.0,  0.0, 0.0,  1.0]
      K: [617.971051, 616.445132, 327.710279, 253.976984]
      distortion: [0.148000795, -0.217835187, 0.0, 0.0]
      size: [640, 480]
    eval:  # outdoors the truth follows the Xsens, and in the halls a Leica prism
      ecef_lever_arm_m: [0.4316, 0.0, 0.0113]
      prism_lever_arm_m: [0.0588, 0.001, 0.8631]
