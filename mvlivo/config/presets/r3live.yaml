# The R3LIVE dataset (Lin and Zhang): a Livox Avia and one camera.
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
      topic: /camera/image_color/compressed
      # The dataset gives no measured translation; the filter refines this nominal one.
      T_imu_camera: [-0.00113207,  -0.0158688,    0.999873,   0.050166,
                      -0.9999999, -0.00048659, -0.00113994,  0.0474116,
                      0.00050462,   -0.999874,  -0.0158682, -0.0312415,
                             0.0,         0.0,         0.0,        1.0]
      K: [863.4241, 863.4171, 640.6808, 518.3392]
      distortion: [-0.108, 0.105, -0.00012872, 0.000057923, -0.0222]
      size: [1280, 1024]
