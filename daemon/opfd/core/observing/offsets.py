"""Filters the difference between the plant and the model, for each metered quantity.

    offset += g (sample - offset)        g = 1 / (n + 1), where n counts the samples up to the filter's memory
    spread  = (1 - g)^2 spread + g^2     the share of a sample's variance that the offset keeps

The count starts again when several samples running lie to one side: the plant has changed.
"""

import numpy as np

from opfd.bus.columns import Bools, Floats

FADE = 0.95  # for each scan in which a quantity has no reading
NOISE_GAIN = 0.05  # of the running variances
# A miss has the loads' own change and the noise of two scans. The plant feels the change and one scan's.
SCATTER_SHARE = 0.7
MOST_STEP = 4.0  # standard deviations: a sample counts for no more, once the filter has settled
SETTLED = 4  # samples
# The running mean of the steps, in standard deviations, shows a change. It takes three of the largest steps,
# and noise gets there once in 100,000 samples.
DRIFT_GAIN, MOST_DRIFT = 0.2, 1.5


class OffsetFilter:
    def __init__(self, size: int) -> None:
        self.offset, self._samples, self._spread, self._drift = np.zeros((4, size))
        self._nominal, self._noise, self._scatter = np.zeros((3, size))
        self._last = np.full(size, np.nan)

    @property
    def variance(self) -> Floats:
        """Of one sample: the meter's, or what has been seen if that is more."""
        return np.maximum(self._nominal, self._noise)

    @property
    def uncertainty(self) -> Floats:
        """The variance of the plant about the model plus the offset."""
        return self._spread * self.variance + SCATTER_SHARE * self._scatter

    def add(self, sample: Floats, variance: Floats, bound: Floats | float, memory: Floats | float) -> None:
        """NaN where there is no sample. `memory` is in samples, and above `SETTLED`."""
        is_new = sample == sample
        np.copyto(self._nominal, variance, where=is_new)
        variance, step = self.variance, np.where(is_new, sample.clip(-bound, bound) - self.offset, 0.0)
        sigma = np.sqrt(variance)
        usual = step.clip(-MOST_STEP * sigma, MOST_STEP * sigma)
        self._drift += DRIFT_GAIN * is_new * (usual - self._drift)
        self._samples[np.abs(self._drift) > MOST_DRIFT * sigma] = 0.0
        self._samples = np.minimum(self._samples + is_new, memory)
        is_settled, gain = self._samples > SETTLED, is_new / (self._samples + 1)
        self._drift *= is_settled
        self.offset = self.offset + gain * np.where(is_settled, usual, step)
        self._spread += gain * (gain - (2 - gain) * self._spread)
        # Half the squared difference of two samples is their variance, whatever their drift.
        seen = np.minimum((sample - self._last) ** 2 / 2, MOST_STEP**2 * variance)
        np.copyto(self._noise, self._noise + NOISE_GAIN * (seen - self._noise), where=seen == seen)
        np.copyto(self._last, sample, where=is_new)

    def add_miss(self, miss: Floats) -> None:
        """How far each quantity came from where it was planned to be."""
        most = MOST_STEP**2 * np.maximum(self._scatter, self._spread * self._nominal)
        gain = np.maximum(1 / (self._samples + SETTLED), NOISE_GAIN)
        self._scatter += gain * (np.minimum(miss**2, most) - self._scatter)

    def fade(self, where: Bools) -> None:
        factor = np.where(where, FADE, 1.0)
        self.offset = self.offset * factor
        self._samples *= factor
        self._spread *= factor**2
        self._scatter *= factor**2

    def reset(self, where: Bools) -> None:
        self.offset = np.where(where, 0.0, self.offset)
        self._samples[where], self._drift[where], self._last[where] = 0.0, 0.0, np.nan
