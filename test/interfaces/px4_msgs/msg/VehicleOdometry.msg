# The fields of PX4's message of this name, since its release 1.14.
uint8 POSE_FRAME_NED=1
uint8 POSE_FRAME_FRD=2
uint8 VELOCITY_FRAME_BODY_FRD=3
uint64 timestamp
uint64 timestamp_sample
uint8 pose_frame
float32[3] position
float32[4] q
uint8 velocity_frame
float32[3] velocity
float32[3] angular_velocity
float32[3] position_variance
float32[3] orientation_variance
float32[3] velocity_variance
uint8 reset_counter
int8 quality
