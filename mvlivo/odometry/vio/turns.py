"""Which images are worth their cost. Cameras share that cost by taking turns."""

from mvlivo.odometry.vio import tuning


class Turns:
    def __init__(self, uses_all_images: bool) -> None:
        self.uses_all_images = uses_all_images
        self.members: list[Turn] = []

    def join(self) -> "Turn":
        self.members.append(Turn(self))
        return self.members[-1]


class Turn:
    """One camera's. A camera that is silent or covered leaves its slots to the others."""

    def __init__(self, turns: Turns) -> None:
        self._turns, self._wants_all = turns, True
        self._first_ns: int | None = None  # of the first usable image, at which its slots start
        self._last_ns = self._images_in_motion = 0
        self._now_ns, self._tracked_ns = 0, -(2**62)  # stamps of poses
        self._place, self._sharers = 0, 1

    @property
    def is_seeing(self) -> bool:
        """Whether it has lately had tracks."""
        now_ns = max(each._now_ns for each in self._turns.members)
        return now_ns - self._tracked_ns < tuning.UNSEEING_S * 1e9

    def wants(self, stamp_ns: int, earlier_ns: int) -> bool:
        """Whether this image is worth its cost, if the one before it had the `earlier_ns`."""
        return self._wants_all or self._round(stamp_ns) != self._round(earlier_ns)

    def takes(self, stamp_ns: int, pose_ns: int, is_moving: bool, is_needed: bool) -> bool:
        """Decide on the camera's next image. All are needed while the LiDARs leave a direction."""
        is_wanted = self.wants(stamp_ns, self._last_ns)
        self._last_ns, self._now_ns = stamp_ns, pose_ns
        sharers = [each for each in self._turns.members if each is self or each.is_seeing]
        self._place, self._sharers = sharers.index(self), len(sharers)
        self._images_in_motion += is_moving * self._sharers
        is_calibrating = is_moving and self._images_in_motion <= tuning.CALIBRATING_IMAGES
        self._wants_all = self._turns.uses_all_images or is_calibrating or is_needed
        return is_wanted or self._wants_all

    def note_image(self, is_usable: bool) -> None:
        """Of the image that it took last. The next one stands in for one that is of no use."""
        self._wants_all |= not is_usable
        if is_usable and self._first_ns is None:
            self._first_ns = self._last_ns

    def note_tracks(self, count: int) -> None:
        if count >= tuning.FEWEST_TRACKS:
            self._tracked_ns = self._now_ns

    def _round(self, stamp_ns: int) -> float:
        seconds = 1e-9 * (stamp_ns - (self._first_ns or 0)) + tuning.SLOT_MARGIN_S
        return (
            seconds / (tuning.IMAGE_SLOT_S * self._sharers**tuning.SHARING_POWER)
            - self._place / self._sharers
        ) // 1
