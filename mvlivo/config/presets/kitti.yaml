# Bags made from KITTI raw drives of 2011-09-26 (Geiger et al.), with the left colour camera.
# A drive's own folder needs no preset: its calibration files are read. You must supply
# imu.topic and camera.topic where the bag has several.
/**:
  ros__parameters:
    format_version: 1
    lidar:
      topic: /kitti/velo/pointcloud
      T_imu_lidar: [ 0.99999764,  -0.0007854, 0.00202441,  0.81054394,
                     0.00075531,  0.99988983, 0.01482454, -0.30705437,
                    -0.00203583, -0.01482298, 0.99988806,  0.80272403,
                            0.0,         0.0,        0.0,         1.0]
    camera:
      T_imu_camera: [ 0.00099875,   0.0084169, 0.99996408,   1.0804994,
                     -0.99999043, -0.00425082, 0.00103455, -0.25004456,
                      0.00425938, -0.99995554, 0.00841258,  0.72928389,
                             0.0,         0.0,        0.0,         1.0]
      K: [721.5377, 721.5377, 609.5593, 172.854]
      size: [1242, 375]
