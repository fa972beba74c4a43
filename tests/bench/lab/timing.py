"""When a 7,200 rpm disk would finish each request. Times are in seconds, on the caller's clock."""

BYTES_A_SECOND = 160e6
# Moving the arm, and waiting for the sector to come round.
SEEK = 0.008
# The drive reorders the writes in its cache, which shortens their seeks.
CACHED_SEEK = 0.004
HALF_ROTATION = 0.004
# A gap ahead of the head that is smaller than this passes under it without a seek.
COASTING_BYTES = 1 << 20
# The size of the write cache, as the time that it takes to empty.
CACHE_SECONDS = 0.5


class DiskTiming:
    """Requests must come one at a time, each after the last has finished."""

    def __init__(self) -> None:
        self._position = 0
        self._cache_empty_at = 0.0
        self._needs_flush = False

    def read(self, now: float, offset: int, length: int) -> float:
        """A read overtakes the cached writes, and so delays them."""
        duration = self._access(offset, length, SEEK)
        if self._cache_empty_at > now:
            self._cache_empty_at += duration
        return now + duration

    def write(self, now: float, offset: int, length: int) -> float:
        """A write has finished as soon as the cache has room for it."""
        duration = self._access(offset, length, CACHED_SEEK)
        self._cache_empty_at = max(now, self._cache_empty_at) + duration
        self._needs_flush = True
        return max(now, self._cache_empty_at - CACHE_SECONDS)

    def flush(self, now: float) -> float:
        if not self._needs_flush:
            return now
        self._needs_flush = False
        return max(now, self._cache_empty_at) + HALF_ROTATION

    def _access(self, offset: int, length: int, seek: float) -> float:
        gap, self._position = offset - self._position, offset + length
        if gap in range(COASTING_BYTES):
            return (gap + length) / BYTES_A_SECOND
        return seek + length / BYTES_A_SECOND
