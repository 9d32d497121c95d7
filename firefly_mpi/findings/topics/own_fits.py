"""An event's fits under the user's own priors. They allow for no choice among models, and decide no verdict."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from firefly_mpi._util.display import Table, Text, joined, listed, number
from firefly_mpi._util.documents import Document, IfSet
from firefly_mpi.findings import deciding, paper, phrases
from firefly_mpi.findings.paper import Macro, NamedTable
from firefly_mpi.findings.phrases import LN_B, YOUR_OWN
from firefly_mpi.findings.records import (
    Headline,
    ModeFinding,
    Place,
    Pooled,
    QuotedFit,
    RankedModel,
    ScanFindings,
    Variation,
)
from firefly_mpi.findings.topics import census
from firefly_mpi.findings.topics.background import BackgroundFindings
from firefly_mpi.findings.topics.settings import Settings, is_of_amplitudes
from firefly_mpi.physics.components.sinusoids import free_sinusoids
from firefly_mpi.physics.modes import FUNDAMENTAL

# By the kind of noise.
Backgrounds = Mapping[str, BackgroundFindings]

_POLARISATIONS = {
    "generic": "each mode has an elliptical polarisation of its own",
    "independent": "each detector has amplitudes and phases of its own, and an amplitude is their mean",
}


@dataclass(frozen=True, kw_only=True)
class EventMode(ModeFinding):
    """A mode's own fit at the headline's start, with the census's verdict and `probability`.

    Its amplitude is from the fit that `amplitude_in` names. `last_found` and `follows_decay` are by the scan.
    """

    probability: float | None
    amplitude_in: str
    last_found: Place | None
    follows_decay: bool
    rival: IfSet[str] = ""
    backgrounds: IfSet[Backgrounds] = field(default_factory=dict)


def event_modes(
    headline: Headline, scan: ScanFindings, place: Place, best: QuotedFit | None, backgrounds: Mapping[str, Backgrounds]
) -> dict[str, EventMode]:
    """Those of the scan at this `place`. The `backgrounds` are by mode."""
    modes = {}
    for label, own in next(each.modes for each in scan.starts if each.place.start == place.start).items():
        evidence, amplitude_in = own.evidence, own.evidence.fit
        if best and label in best.modes and (amplitude := best.modes[label].amplitude):
            evidence = replace(evidence, amplitude=amplitude)
            amplitude_in = best.name
        finding = deciding.mode_finding(evidence, headline.modes[label], headline.trust.verdict, headline.found)
        if headline.is_remnant_learnt:
            finding = deciding.in_a_merger(label, finding, headline.signal.snr or 0)
        modes[label] = EventMode(
            **vars(replace(finding, decay=own.decay)),
            probability=headline.census.probabilities[label],
            amplitude_in=amplitude_in,
            last_found=scan.modes[label].last_found,
            follows_decay=scan.modes[label].follows_decay,
            rival=census.rival(headline, label) if label in headline.rivals else "",
            backgrounds=backgrounds.get(label, {}),
        )
    return modes


@dataclass(frozen=True, kw_only=True)
class OwnFits:
    """The remnants of its variations are by the headline's model.

    Attributes:
        quoted_fit: the one fit from which amplitudes are quoted, if the ringdown is confirmed.
        starts: those of the scan, in the `start_unit`, which is "M" or "s".
        robustness: the analysis itself, and then its variations.
    """

    modes: Mapping[str, EventMode] = field(default_factory=dict)
    quoted_fit: IfSet[QuotedFit | None] = None
    scan: ScanFindings = field(default_factory=lambda: ScanFindings([], {}, []))
    ranking: list[RankedModel] = field(default_factory=list)
    starts: list[float] = field(default_factory=list)
    start_unit: str = "M"
    fits_tried: int = 0
    robustness: list[Variation] = field(default_factory=list)
    pooled: IfSet[Pooled | None] = None

    @property
    def are_made(self) -> bool:
        """A quick analysis has none."""
        return bool(self.ranking)

    def extras(self) -> Document:
        return {"models_tried": len(self.ranking)}

    @property
    def _samples(self) -> list[Variation]:
        return self.pooled.samples if self.pooled else []

    def sentences(self, place: Place) -> Iterator[str]:
        if not self.are_made:
            yield "This is the quick analysis. The same command without --quick adds the fits under your own priors."
            return
        yield (
            "The rest is from fits under your own priors, which are those of [prior] or its defaults. They are for "
            "comparison with other papers. Unlike the census, they "
            f"allow for no choice among their {phrases.counted(len(self.ranking), 'model')} and "
            f"{phrases.counted(len(self.starts), 'start')}. At {phrases.start(place)} they most favour "
            f"{self.ranking[0].modes}. For another mode's figures, add it to spectroscopy.modes."
        )
        yield from (" ".join(self._mode_sentences(label)) for label in self.modes if label != FUNDAMENTAL)

    def _mode_sentences(self, label: str) -> Iterator[str]:
        mode = self.modes[label]
        yield f"For {label}, the fit of {mode.evidence.fit} has {phrases.evidence(mode.evidence)}"
        yield from phrases.bounds_and_limit(mode)
        for over, variations in (
            ("the settings tried", self.robustness),
            ("the samples of time and sky", self._samples),
        ):
            values = [each.ln_bayes_factors[label] for each in variations if label in each.ln_bayes_factors]
            if len(values) > 1:
                yield f"Over {over}, ln B runs from {min(values):.1f} to {max(values):.1f}."
        if alarms := [
            f"{own.alarms.quoted_p_value} in {phrases.NOISES[own.noise]}" for own in mode.backgrounds.values()
        ]:
            yield f"The false-alarm probability of that fit is {listed(alarms)}."
        over_starts = self.scan.modes[label]
        if over_starts.last_found and over_starts.starts_tried > 1:
            yield (
                f"That fit passes {deciding.FOUND_SIGMAS:g}σ and ln B = 0 at {over_starts.starts_found} of "
                f"{over_starts.starts_tried} starts, of which the last is {phrases.start(over_starts.last_found)}."
            )
            yield from phrases.decay(over_starts)

    def tables(self, place: Place) -> Iterator[NamedTable]:
        if fit := self.quoted_fit:
            title = Text(f"The fit of {fit.name} from ", phrases.start(place))
            if fit.remnant:  # It is not the headline's, and the frequencies are no measurements apart from it.
                remnant = phrases.mass_and_spin(fit.remnant)
                title = Text(title, ". Its ", phrases.F, " and τ follow from its own remnant, with ", remnant)
            yield NamedTable("modes", title, phrases.modes_table(fit))

        rows: Table = [["mode", "in the fit of", "against", LN_B, "zero excluded [σ]", "SNR added", "90% limit"]]
        for label, mode in self.modes.items():
            own = mode.evidence
            measures = [number(own.ln_bayes_factor), number(own.significance, ".1f"), number(own.added_snr, ".1f")]
            rows.append([phrases.mode_label(label), own.fit, own.against, *measures, phrases.limit_cell(mode)])
        yield NamedTable("own priors", Text("Each mode under ", YOUR_OWN, " priors"), rows)

        in_masses = self.start_unit == "M"
        starts = [phrases.in_masses(at) if in_masses else Text(number(at, ".4g"), " s") for at in self.starts]
        rows = [["modes", *starts]]
        rows += [[each.modes, *(number(value, ".1f") for value in each.by_start)] for each in self.ranking]
        title = Text(LN_B, " against 220 by start, under ", YOUR_OWN, " priors, ranked at ", phrases.start(place))
        yield NamedTable("starts", title, rows)

        rows = [["mode", "noise", "statistic", "draws", Text(phrases.P, "-value"), "its 90% interval", "σ"]]
        for label, mode in self.modes.items():
            for background in mode.backgrounds.values():
                alarms = background.alarms
                counts = [number(background.ln_bayes_factor), str(alarms.count)]
                quoted = [alarms.quoted_p_value, alarms.quoted_interval, alarms.quoted_significance]
                rows.append([phrases.mode_label(label), background.noise, *counts, *quoted])
        yield NamedTable("backgrounds", "Backgrounds", rows)
        yield NamedTable("settings", "Under other settings", _variations(self.robustness))
        yield NamedTable("time and sky", "At samples of the IMR posterior's time and sky", _variations(self._samples))

    def macros(self) -> Iterator[Macro]:
        """Their names keep them apart from the census's."""
        for name, pooled in (self.pooled.remnant if self.pooled else {}).items():
            meaning = f"the remnant's {phrases.REMNANT_MEANINGS[name]}, from the headline's start, pooled"
            yield Macro(f"pooled {name}", pooled.text(), f"{meaning} over time and sky")
        if self.quoted_fit:
            yield from _quoted_macros(self.quoted_fit)
        for label, mode in self.modes.items():
            own = mode.evidence
            fit = f"in the fit of {own.fit} under your own priors"
            yield Macro(f"own ln B {label}", number(own.ln_bayes_factor), f"ln B against {own.against}, {fit}")
            yield Macro(f"own sigma {label}", number(own.significance, ".1f"), f"zero amplitude excluded, {fit}")
            if mode.upper_limit is not None:
                limit = "" if mode.limit_is_the_priors else number(mode.upper_limit, ".2g")
                yield Macro(f"own limit {label}", limit, f"the upper limit on its amplitude at 90 per cent, {fit}")
            for noise, background in mode.backgrounds.items():
                meaning = f"the false-alarm probability in {noise} noise"
                yield Macro(f"own false alarm {noise} {label}", background.alarms.quoted_p_value, meaning)

    def methods(self, config: Settings) -> Iterator[str]:
        if not self.are_made:
            return
        yield from _methods_of_best_fit(config)
        yield "Each mode's own Bayes factor and significance are from such fits, and allow for no choice among models."
        for label, mode in self.modes.items():
            if draws := [
                f"{own.alarms.count} draws in {phrases.NOISES[own.noise]}" for own in mode.backgrounds.values()
            ]:
                yield f"The false-alarm probability of the fit with {label} is from {listed(draws)}."
        if count := len(self.sinusoid_fits()):
            sinusoids = "one damped sinusoid" if count == 1 else f"up to {count} damped sinusoids"
            yield f"We also fit {sinusoids} of free frequency and damping time."
        if varied := [each.description for each in self.robustness[1:] if not each.failed]:
            yield f"As checks, we repeat the analysis under other settings: {'; '.join(varied)}."

    def sinusoid_fits(self) -> dict[str, float]:
        """The ln B against 220 of one free sinusoid, of two, and so on."""
        ranked = {each.modes: each.ln_bayes_factor for each in self.ranking}
        sets = ["+".join(mode.label for mode in free_sinusoids(count + 1)) for count in range(len(ranked))]
        return {modes: ranked[modes] for modes in sets if modes in ranked}


def _variations(variations: list[Variation]) -> Table:
    labels = list(dict.fromkeys(label for each in variations for label in each.ln_bayes_factors))
    headings = [Text(LN_B, " for ", phrases.mode_label(label)) for label in labels]
    rows: Table = [["variation", *phrases.REMNANT_HEADINGS, *headings, "warnings"]]
    for each in variations:
        ln_bayes_factors = [number(each.ln_bayes_factors.get(label)) for label in labels]
        warnings = "failed" if each.failed else ", ".join(each.warning_codes)
        rows.append([each.description, *phrases.remnant_cells(each.remnant), *ln_bayes_factors, warnings])
    return rows


def _quoted_macros(fit: QuotedFit) -> Iterator[Macro]:
    for name, own in fit.remnant.items():
        yield Macro(f"fit {name}", own.text(), f"the {phrases.REMNANT_MEANINGS[name]}, by {fit.name} alone")
    unit, damping_times = phrases.damping_times(fit)
    for label, mode in fit.modes.items():
        quantities = {
            "frequency": (mode.frequency, "frequency in Hz"),
            "damping time": (damping_times.get(label), f"damping time in {unit}"),
            "amplitude": (mode.amplitude, "amplitude at the start"),
            "amplitude ratio": (mode.amplitude_ratio, "amplitude over 220's at the start"),
            "phase": (mode.phase, "phase at the start, in radians"),
        }
        for name, (estimate, meaning) in quantities.items():
            if estimate:
                yield Macro(f"{name} {label}", estimate.text(), f"{label}'s {meaning}, by {fit.name}")


def _methods_of_best_fit(config: Settings) -> Iterator[str]:
    model = config["model"]
    method = Text("adaptive quadrature")
    if config["sampler"]["method"] != "quadrature":
        method = Text("importance sampling, seeded by nested sampling", paper.cite(paper.NESTED_SAMPLING))
    fit = f"a fit of {'+'.join(model['modes'])} alone"
    yield Text(f"The modes' frequencies, damping times, amplitudes and phases are from {fit}, by ", method, ".")
    harmonics = f"each amplitude multiplies its mode's spin-weighted {model['harmonics']} harmonics, at both signs of "
    polarisation = _POLARISATIONS.get(model["polarisation"], Text(harmonics, phrases.AZIMUTHAL_NUMBER))
    yield Text("They refer to the start, and ", polarisation, ".")
    specs = {key: spec for key, spec in config["prior"].items() if is_of_amplitudes(key)}
    priors = [_amplitude_prior(key, spec, specs.get("amplitude", {})) for key, spec in specs.items()]
    yield Text("In that fit, ", listed(priors), ".")


def _amplitude_prior(key: str, spec: Settings, common: Settings) -> Text:
    """One mode's table may hold only what differs from the common one."""
    kind: str = spec.get("kind", common.get("kind", "flat"))
    subject = "the amplitudes' prior" if key == "amplitude" else Text("the prior of ", phrases.symbol(key))
    if "log_density" in spec:
        return Text(subject, " is a density of our own")
    shapes = {"flat-b": "flat in the two quadratures", "gaussian": "Gaussian in the two quadratures"}
    words = {"sigma": "of width ", "min": "from ", "max": "up to ", "max_ratio": "with a ratio of at most "}
    settings: list[str] = [Text(said, spec[name]) for name, said in words.items() if name in spec]
    if "relative_to" in spec:
        settings.append(f"to {spec['relative_to']}")
    elif "max_ratio" in spec:
        settings.append("of each other harmonic to 220, unless that harmonic is found")
    return joined(" ", [subject, "is", shapes.get(kind, kind), *settings])
