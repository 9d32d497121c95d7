"""Hold an IMR posterior that does not tell the frame of its masses against the strain's own rough mass."""

import math
import os

import numpy as np

from firefly_mpi.config.settings import Config
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior
from firefly_mpi.errors import InputError

# In ln M: how far the strain's mass may lie outside the posterior's 90% interval is the first, plus the second over
# the SNR. Its templates do not precess, so the margin does not vanish for a loud signal.
_MARGIN, _MARGIN_TIMES_SNR = 0.1, 1.5


def check_frame(config: Config, strain_mass: float, snr: float) -> None:
    """`strain_mass` is the remnant's in M☉, from a merger that was found at this SNR in the network."""
    if (imr := config.imr) is None:
        return
    margin = _MARGIN + _MARGIN_TIMES_SNR / snr
    found = f"but the strain suggests about {strain_mass:.0f} M☉"
    # The file is read again only if its median, which the configuration has kept, leaves a doubt.
    median = config.segment.reference_mass if "segment.reference_mass" in (imr.chosen or {}) else None
    is_in_doubt = median is None or abs(math.log(strain_mass / median)) > margin / 2
    if is_in_doubt and imr.frame is None and os.path.exists(imr.samples):
        posterior = read_posterior(imr.samples, imr.label)
        if mass := _disagreeing_mass(posterior, strain_mass, margin):
            needs = "" if posterior.redshift else ", and give the file a column redshift"
            raise InputError(
                f"imr.frame: {imr.samples} does not say in which frame its masses are. They give a remnant of "
                f'{mass:.0f} M☉, {found}. For the source frame set imr.frame = "source"{needs}. For the detector '
                'frame, check that the file is of this event, and set imr.frame = "detector".'
            )
    if imr.inspiral is not None and os.path.exists(imr.inspiral):
        posterior = read_posterior(imr.inspiral, imr.inspiral_label)
        if mass := _disagreeing_mass(posterior, strain_mass, margin):
            raise InputError(
                f"imr.inspiral: {imr.inspiral} does not say in which frame its masses are. They give a remnant of "
                f"{mass:.0f} M☉, {found}. End the names of its masses with _detector; or with _source, and give it a "
                "column redshift."
            )


def _disagreeing_mass(posterior: ImrPosterior, strain_mass: float, margin: float) -> float | None:
    """Its median final mass, if its frame is only assumed and the strain speaks against that."""
    if not (posterior.is_frame_assumed and posterior.has("final_mass")):
        return None
    low, median, high = np.quantile(posterior.columns["final_mass"], [0.05, 0.5, 0.95]).tolist()
    if not low * math.exp(-margin) < strain_mass < high * math.exp(margin):
        return median
    # The codes that write a redshift also name the source frame's masses, so a file with the first alone is suspect.
    # Half the margin from its median will do, if the source frame suits the strain better.
    if posterior.redshift and 2 * math.log(strain_mass / median) > max(math.log1p(posterior.redshift), margin):
        return median
    return None
