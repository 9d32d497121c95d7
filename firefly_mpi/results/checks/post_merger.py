"""Where the post-merger model's own error matters. docs/post-merger.md gives what these limits rest on."""

from collections.abc import Iterator

from firefly_mpi.config.base import POST_MERGER
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import Caution

GREATEST_SNR = 60.0
# Of an IMR posterior's median. One that says nothing of precession has about 0.45.
GREATEST_CHI_P = 0.6


def warnings(snr: float, chi_p: float | None) -> Iterator[Caution]:
    if snr > GREATEST_SNR:
        yield Caution(
            "post-merger-loud",
            f"The SNR is {snr:.0f}, and above {GREATEST_SNR:.0f} the post-merger model's own error can pass the "
            "statistical one. Its remnant and deviations may be biased. Quote a fit of modes from a later start.",
        )
    if chi_p is not None and chi_p > GREATEST_CHI_P:
        yield Caution(
            "post-merger-precession",
            f"The IMR posterior precesses strongly, with a median χp of {chi_p:.2f}, and the post-merger model does "
            "not. Its remnant and deviations may be biased. Quote a fit of modes, with generic polarisation.",
        )


def of_fit(config: Config, snr: float) -> Iterator[Caution]:
    """The model has no error against an injection of itself."""
    is_own_injection = config.injection is not None and config.injection.template == POST_MERGER
    if config.model.is_post_merger and not is_own_injection:
        yield from warnings(snr, config.imr.chi_p if config.imr else None)
