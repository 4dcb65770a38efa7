# What Nav2 needs to drive on mvlivo. Copy these keys over those of nav2_bringup's nav2_params.yaml,
# which holds the rest: the planner, the controller and your robot's size.
bt_navigator:
  ros__parameters:
    global_frame: map
    robot_base_frame: base_link
    odom_topic: /mvlivo/odometry

controller_server:
  ros__parameters:
    odom_topic: /mvlivo/odometry

velocity_smoother:
  ros__parameters:
    odom_topic: /mvlivo/odometry

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      plugins: [voxel_layer, inflation_layer]
      voxel_layer:
        plugin: nav2_costmap_2d::VoxelLayer
        origin_z: 0.0
        z_resolution: 0.1
        z_voxels: 16
        max_obstacle_height: 1.5
        observation_sources: lidar
        lidar:
          topic: /mvlivo/scan
          data_type: PointCloud2
          sensor_frame: lidar  # your LiDAR's frame; the points are in odom, and rays start here
          min_obstacle_height: 0.15
          max_obstacle_height: 1.5
          obstacle_max_range: 5.0
          raytrace_max_range: 6.0
          marking: true
          clearing: true

# The map's z = 0 lies where the IMU started, so this costmap takes only the grid.
global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      plugins: [static_layer, inflation_layer]
      static_layer:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /map  # map_server's; /mvlivo/grid with grid.publish
        map_subscribe_transient_local: true

collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    odom_frame_id: odom
    observation_sources: [lidar]
    lidar:
      type: pointcloud
      topic: /mvlivo/scan
      min_height: 0.15
      max_height: 1.5
