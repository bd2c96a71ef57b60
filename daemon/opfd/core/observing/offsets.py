"""Filters the difference between the plant and the model, for each metered quantity.

offset += g (sample - offset)        g = max(1 / (n + 1), GAIN) at the nth sample
spread  = (1 - g)^2 spread + g^2     the share of a sample's variance that the offset keeps
"""

import numpy as np

from opfd.bus.columns import Bools, Floats

GAIN = 0.08
FADE = 0.95  # for each scan in which a quantity has no reading
NOISE_GAIN = 0.05  # of the running variance of the samples
SCATTER_SHARE = 0.5  # a miss has the noise of two scans' loads, and the plant feels that of one
MOST_STEP = 4.0  # standard deviations: a sample counts for no more, once the filter has settled
SETTLED = 4  # samples


class OffsetFilter:
    def __init__(self, size: int) -> None:
        self.offset, self.samples, self._spread, self._noise = np.zeros((4, size))
        self._nominal, self._scatter, self._last = np.zeros(size), np.zeros(size), np.full(size, np.nan)

    @property
    def variance(self) -> Floats:
        """Of one sample: the meter's, or what has been seen if that is more."""
        return np.maximum(self._nominal, self._noise)

    @property
    def uncertainty(self) -> Floats:
        """The variance of the plant about the model plus the offset."""
        return self._spread * self.variance + SCATTER_SHARE * self._scatter

    def add(self, sample: Floats, variance: Floats, bound: Floats) -> None:
        """NaN where there is no sample."""
        is_new = sample == sample
        np.copyto(self._nominal, variance, where=is_new)
        self.samples += is_new
        variance, is_settled = self.variance, self.samples > SETTLED
        most = np.where(is_settled, MOST_STEP * np.sqrt(variance), np.inf)
        gain = is_new * np.maximum(1 / (self.samples + 1), GAIN)
        step = np.where(is_new, sample - self.offset, 0.0).clip(-most, most)
        self.offset = (self.offset + gain * step).clip(-bound, bound)
        self._spread += gain * (gain - (2 - gain) * self._spread)
        # Half the squared difference of two samples is their variance, whatever their drift.
        seen = np.minimum((sample - self._last) ** 2 / 2, MOST_STEP**2 * variance)
        np.copyto(self._noise, self._noise + NOISE_GAIN * (seen - self._noise), where=seen == seen)
        np.copyto(self._last, sample, where=is_new)

    def add_miss(self, miss: Floats) -> None:
        """How far each quantity came from where it was planned to be."""
        most = MOST_STEP**2 * np.maximum(self._scatter, self._spread * self._nominal)
        self._scatter += np.maximum(1 / (self.samples + SETTLED), NOISE_GAIN) * (
            np.minimum(miss**2, most) - self._scatter
        )

    def fade(self, where: Bools) -> None:
        factor = np.where(where, FADE, 1.0)
        self.offset = self.offset * factor
        self.samples *= factor
        self._spread *= factor**2
        self._scatter *= factor**2

    def reset(self, where: Bools) -> None:
        self.offset = np.where(where, 0.0, self.offset)
        self.samples[where], self._last[where] = 0.0, np.nan
