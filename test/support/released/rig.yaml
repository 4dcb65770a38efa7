/**:
  ros__parameters:
    format_version: 1
    mode: lio
    lidar:
      topic: /os1_cloud_node1/points
      T_imu_lidar: [1.0, 0.0, 0.0, -0.05, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.055,
        0.0, 0.0, 0.0, 1.0]
      time_field: ''
      time_unit: auto
      time_origin: auto
      time_offset_s: -0.1
      scan_period_s: 0.0
      drop_tagged: true
      min_range_m: 0.5
      max_range_m: 55.0
      range_noise_m: 0.02
      bearing_noise_deg: 0.05
    imu:
      topic: /imu/imu
      accel_unit: auto
      gyro_unit: deg/s
      gyro_noise: 0.001
      accel_noise: 0.01
      gyro_bias_walk: 0.0001
      accel_bias_walk: 0.001
    camera:
      topic: /left/image_raw
      T_imu_camera: [0.021831, -0.013121, 0.999676, 0.005529, 0.99976, 0.002301, -0.021802,
        -0.124313, -0.002014, 0.999911, 0.013168, 0.016147, 0.0, 0.0, 0.0, 1.0]
      K: [425.025856, 426.797626, 386.015187, 241.913034]
      model: auto
      distortion: [-0.288105328, 0.074578284, 0.000778449, -0.000227785]
      size: [752.0, 480.0]
      downscale: 0.0
      time_offset_s: 0.0
      refine_calibration: true
      mask_topic: ''
      mask_file: ''
      detector: ''
    map:
      voxel_size_m: 0.5
      point_spacing_m: 0.1
      clean: true
    slam:
      enabled: true
      atlas: ''
      localize: ''
    replay:
      start_s: 2.5
      duration_s: 0.0
    eval:
      lever_arm_m: [-0.293656, -0.012288, -0.273095]
      max_gap_s: 0.1
      drop_repeats: true
    ros:
      output: ''
      map_frame: map
      odom_frame: odom
      base_frame: base_link
      publish_tf: true
      reliability: auto
