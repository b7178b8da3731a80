"""The network of saved format 2, which is kept only to run the models that were saved in it.

Today's network removes shocks with a learned gate, after the forcing. This one masked them by
fixed rules, before the forcing. Its numbers must never change.
"""

from dataclasses import replace

from torch import Tensor

from knf_forecast.persistence.retired.batch import Batch
from knf_forecast.persistence.retired.format2_outliers import mask_outliers
from knf_forecast.persistence.retired.member import MemberInputs
from knf_forecast.persistence.retired.network import KoopmanNetwork
from knf_forecast.persistence.retired.scaling import to_double


class Format2Network(KoopmanNetwork):
    """A network that masks outliers, and all that came before a level shift, by rules."""

    def robust_lookback(self, batch: Batch) -> Tensor:
        """Return the lookback with NaN for all that the rules mask."""
        past = to_double(batch.past)
        if not self.config.removes_shocks:
            return past
        return mask_outliers(past, self.times.seasons, self.config.steps_ahead)

    def _remove_forcing(self, inputs: MemberInputs, batch: Batch, masked: bool) -> MemberInputs:
        """Mask the lookback, and then remove the forcing from what is left of it."""
        if masked:
            inputs = replace(inputs, past=self.robust_lookback(batch))
        return super()._remove_forcing(inputs, batch, masked=False)
