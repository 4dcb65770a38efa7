# The Hilti SLAM Challenge 2022: Hesai XT-32, the Alphasense IMU and its fisheye cam0.
/**:
  ros__parameters:
    format_version: 1
    lidar:
      topic: /hesai/pandar
      T_imu_lidar: [ 0.0, -1.0,  0.0,   -0.001,
                    -1.0,  0.0,  0.0, -0.00855,
                     0.0,  0.0, -1.0,    0.055,
                     0.0,  0.0,  0.0,      1.0]
    imu:
      topic: /alphasense/imu
    camera:
      topic: /alphasense/cam0/image_raw
      T_imu_camera: [ 0.006708, 0.002426,  0.999975,  0.051264,
                      0.999926, 0.010091, -0.006732,   0.04539,
                     -0.010107, 0.999946, -0.002358, -0.013215,
                           0.0,      0.0,       0.0,       1.0]
      model: equidistant
      K: [351.314004, 351.491174, 367.852279, 253.840214]
      distortion: [-0.03696737, -0.00891788, 0.00891297, -0.0037686]
      size: [720, 540]
    eval:
      # The control points follow the measuring tip. For a *_imu.txt file, leave the preset out.
      lever_arm_m: [0.059, -0.00855, 0.1964]
