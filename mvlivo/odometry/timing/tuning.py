"""The constants of the timing stage."""

# A step of more than this many periods waits for the next stamp to confirm it.
SUSPECT_STEP_PERIODS = 1.5
# A stream that goes back by more than this, for this many messages in a row, has started over.
JUMP_S, MESSAGES_TO_BELIEVE_A_JUMP = 1.0, 3
# A clock is first fitted to this much of its stream. The start-up waits longer anyway.
FIRST_FIT_S = 0.8
# The IMU's period is fitted to this many samples.
IMU_FIT_SAMPLES = 2000
# The other sensors' stamps are fitted to the longest of these counts over which their rate holds:
# its last time must lie within this many sigmas of the shorter fits'.
FIT_STAMPS, AGREEING_SIGMAS = (9, 16, 30, 60), 2.0
# Less jitter than this may be the motor's own, or the length of a packet.
LEAST_JITTER_S = 7e-4
# A stamp is wild beyond this many standard deviations, and this share of the period.
WILD_SIGMAS, WILD_SHARE = 4.0, 0.15
# Scans on one topic whose stamps differ by less than this share of their span, or than this many
# seconds, come from different LiDARs.
TWIN_SHARE, TWIN_S = 0.1, 1e-3
# A scan that overlaps the last one by between these shares of its span loses that part.
OVERLAPS = 0.2, 0.8
