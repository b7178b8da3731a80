"""Names for the rows of the table of statistics that a network keeps of its training series."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class TargetStatistics:
    """Statistics of each channel of the training series, in the data's units.

    All but the root mean square are zero, unless the series are of one scale and return to the same
    levels. Otherwise a window's absolute level says nothing about what follows it.
    """

    table: Tensor  # (statistics, channels), as it is saved

    def for_rows(self, windows: Tensor) -> "TargetStatistics":
        """Return each statistic as (batch * channels, 1), for windows (batch, time, channels)."""
        repeated = self.table.to(windows).unsqueeze(1).expand(-1, windows.shape[0], -1)
        return TargetStatistics(repeated.flatten(1).unsqueeze(-1))

    @property
    def root_mean_square(self) -> Tensor:
        """Return the size by which a network without instance normalisation divides its input."""
        return self.table[0]

    @property
    def mean(self) -> Tensor:
        """Return the mean over all series and times."""
        return self.table[1]

    @property
    def deviation(self) -> Tensor:
        """Return the standard deviation over all series and times."""
        return self.table[2]

    @property
    def minimum(self) -> Tensor:
        """Return the least value seen in training."""
        return self.table[3]

    @property
    def maximum(self) -> Tensor:
        """Return the greatest value seen in training."""
        return self.table[4]
