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
      plugins: [obstacle_layer, inflation_layer]
      keepout_filter:  # Kilted's file has a placeholder here, which navigation_launch.py leaves in
        enabled: false
      # mvlivo measures heights from the ground, which on a ramp is far from odom's z = 0.
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        min_obstacle_height: -1000.0
        max_obstacle_height: 1000.0
        observation_sources: obstacles scan
        obstacles:
          topic: /mvlivo/obstacles
          data_type: PointCloud2
          sensor_frame: lidar  # your LiDAR's frame; the points are in odom, and rays start here
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
          obstacle_max_range: 5.0
          marking: true
          clearing: false
        scan:
          topic: /mvlivo/scan
          data_type: PointCloud2
          sensor_frame: lidar
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
          raytrace_max_range: 6.0
          marking: false
          clearing: true

global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      plugins: [static_layer, inflation_layer]
      keepout_filter:
        enabled: false
      speed_filter:
        enabled: false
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
      topic: /mvlivo/obstacles
      min_height: -10.0
      max_height: 10.0
