# NTU VIRAL (Nguyen et al.): both OS1-16s, the VN100 IMU (z down) and the left camera.
/**:
  ros__parameters:
    format_version: 1
    lidar:
      topic: /os1_cloud_node1/points
      # A cloud is stamped at its end, yet its point times count up from its start.
      time_offset_s: -0.1
      T_imu_lidar: [1.0, 0.0, 0.0, -0.05,
                    0.0, 1.0, 0.0,  0.0,
                    0.0, 0.0, 1.0,  0.055,
                    0.0, 0.0, 0.0,  1.0]
    lidar2:
      # The upright one. Its matrix is the dataset's T_Body2Lidar, which is not to be inverted.
      topic: /os1_cloud_node2/points
      optional: true
      time_offset_s: -0.1
      T_imu_lidar: [-1.0, 0.0, 0.0, -0.55,
                     0.0, 0.0, 1.0,  0.03,
                     0.0, 1.0, 0.0,  0.05,
                     0.0, 0.0, 0.0,  1.0]
    imu:
      topic: /imu/imu
    camera:
      topic: /left/image_raw
      T_imu_camera: [ 0.021831, -0.013121,  0.999676,  0.005529,
                      0.999760,  0.002301, -0.021802, -0.124313,
                     -0.002014,  0.999911,  0.013168,  0.016147,
                      0.0,       0.0,       0.0,       1.0]
      K: [425.025856, 426.797626, 386.015187, 241.913034]
      distortion: [-0.288105328, 0.074578284, 0.000778449, -0.000227785]
      size: [752, 480]
    eval:
      # The dataset's protocol: the Leica follows a prism, and repeats itself when it loses it.
      lever_arm_m: [-0.293656, -0.012288, -0.273095]
      max_gap_s: 0.1
      drop_repeats: true
