/**:
  ros__parameters:
    format_version: 1
    mode: livo
    lidar:
      topic: /points
      optional: false
      T_imu_lidar: [-0.7851675407454989, -0.19877613066944164, -0.5865151173122058,
        0.1994945614390039, -0.36329502568361655, 0.9148428757203059, 0.17629304313370447,
        -0.07078008296154213, 0.501526327597272, 0.3514975997355979, -0.7905193103946977,
        -0.8292720300433492, 0.0, 0.0, 0.0, 1.0]
      time_field: time
      time_unit: s
      time_origin: stamp
      time_offset_s: 0.0
      refine_calibration: true
      scan_period_s: 0.0
      drop_tagged: true
      min_range_m: 0.5
      max_range_m: 120.0
      range_noise_m: 0.02
      bearing_noise_deg: 0.05
    imu:
      topic: /imu
      accel_unit: m/s^2
      accel_axes: x y z
      gyro_unit: rad/s
      gyro_noise: 0.001
      accel_noise: 0.01
      gyro_bias_walk: 0.0001
      accel_bias_walk: 0.001
    camera:
      topic: /camera/image
      T_imu_camera: [0.8128510043045531, 0.3476714459623965, 0.46733051522824504,
        0.16973032176925332, 0.5604576736977351, -0.24835445177507878, -0.7900678846003201,
        -0.47097545580466194, -0.1586204299401692, 0.9041264468789297, -0.3967302953640912,
        -0.6666136346503103, 0.0, 0.0, 0.0, 1.0]
      K: [105.0, 105.0, 80.0, 60.0]
      model: plumb_bob
      distortion: [-0.2, 0.05, 0.001, -0.0005, 0.0]
      size: [160.0, 120.0]
      downscale: 0.0
      time_offset_s: 0.0
      readout_time_s: 0.0
      refine_calibration: true
      mask_topic: ''
      mask_file: ''
      detector: ''
    wheel:
      topic: ''
    gnss:
      topic: ''
      time_offset_s: 0.0
    map:
      voxel_size_m: 0.5
      point_spacing_m: 0.5
      clean: false
    grid:
      publish: false
      resolution_m: 0.05
      min_height_m: 0.15
      max_height_m: 1.5
    slam:
      enabled: true
      atlas: ''
      localize: ''
    replay:
      start_s: 0.0
      duration_s: 0.0
    eval:
      max_gap_s: 0.5
      drop_repeats: false
    ros:
      output: ''
      map_frame: map
      odom_frame: odom
      base_frame: ''
      publish_tf: true
      publish_map_tf: false
      reliability: auto
