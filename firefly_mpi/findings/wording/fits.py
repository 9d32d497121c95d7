"""The sentences and tables of one fit, and of a scan."""

from collections.abc import Iterator

from firefly_mpi._util.tables import Table
from firefly_mpi.findings.deciding import FOUND_SIGMAS, is_outside
from firefly_mpi.findings.records import Agreement, FitFindings, ModeFinding, Place, ScanFindings, Verdict
from firefly_mpi.findings.wording import phrases
from firefly_mpi.results.credibility import INCONSISTENT_LEVEL
from firefly_mpi.results.findings import number


def fit_sentences(found: FitFindings) -> Iterator[str]:
    measure = f"ln B = {found.signal.ln_bayes_factor:.1f} against noise alone, at an SNR of {found.signal.snr:.1f}"
    if found.trust.verdict is Verdict.ABSENT:
        yield f"No ringdown stands out from the noise: {measure}."
    elif found.trust.verdict is Verdict.UNCONFIRMED:
        yield (
            f"The segment holds more than noise: {measure}. But that is unconfirmed as a ringdown, since "
            f"{phrases.why_unconfirmed(found.trust)}. So no mode is found, and no remnant is given."
        )
    else:
        yield f"The segment holds a ringdown: {measure}."
    if found.remnant and found.is_post_merger:
        yield (
            f"{phrases.remnant(found.remnant)} That takes the signal for a merger of two black holes whose spins lie "
            f"along the orbit's axis, with nothing but {phrases.listed(list(found.modes))}. Here a mode stands for its "
            "whole harmonic, from the peak on."
        )
    elif found.remnant:
        assuming = f"That takes the signal to hold no mode but {phrases.listed(list(found.modes))}."
        if found.checks.is_recorded:
            assuming += " A merger holds more, which biases this remnant; that of `spectroscopy` allows for them."
        yield f"{phrases.remnant(found.remnant)} {assuming}"
    yield from (_mode_sentence(label, mode) for label, mode in found.modes.items())
    tested = found.kerr.test.parameters if found.kerr else {}
    if found.kerr and found.trust.verdict is Verdict.FOUND:
        yield phrases.kerr(found.kerr)
        if found.kerr.verdict is Agreement.UNCALIBRATED:
            yield "For a p-value from mock mergers, run `firefly-mpi spectroscopy`."
    elif found.kerr:
        yield "With no confirmed ringdown, the data do not test Kerr."
    if unmeasured := [name for name in found.returned_prior if name not in tested]:
        yield f"These only returned their prior: {', '.join(unmeasured)}."


def _mode_sentence(label: str, mode: ModeFinding) -> str:
    if mode.verdict is Verdict.REPLACEABLE:
        return (
            f"Without {label}, {mode.evidence.against} could take its place, for another remnant: ln B for keeping "
            f"{label} is only {mode.evidence.ln_bayes_factor:.2f}."
        )
    opening = f"Mode {label} {phrases.MODE_IS[mode.verdict]}: {phrases.evidence(mode.evidence)}"
    if mode.hides_disagreement:
        return f"{opening} But it may only make up for a disagreement between the detectors."
    return " ".join([opening, *phrases.bounds_and_limit(mode)])


def fit_tables(found: FitFindings) -> dict[str, Table]:
    rows = [["mode", "verdict", "ln B", "against", "zero excluded [σ]", "SNR added", "amplitude", "90% limit"]]
    for label, mode in found.modes.items():
        evidence = mode.evidence
        measures = [number(evidence.ln_bayes_factor), evidence.against, number(evidence.significance, ".1f")]
        sizes = [number(evidence.added_snr, ".1f"), phrases.interval(evidence.amplitude), phrases.limit_cell(mode)]
        rows.append([label, mode.verdict.value, *measures, *sizes])
    return {"Modes": rows}


def scan_sentences(scan: ScanFindings) -> Iterator[str]:
    for label, mode in scan.modes.items():
        best = mode.best_evidence
        if not mode.found_at:
            yield (
                f"Mode {label} is found at none of the starts. Its greatest ln B against {best.against} is "
                f"{best.ln_bayes_factor:.2f}, at {phrases.start(mode.best)}."
            )
            continue
        opening = (
            f"Mode {label} is found at {len(mode.found_at)} of {mode.starts_tried} starts, against {best.against}. "
            f"The last is {phrases.start(mode.found_at[-1])}."
        )
        yield " ".join([opening, *phrases.decay(mode)])
    unconfirmed = [each for each in scan.starts if each.trust.verdict is Verdict.UNCONFIRMED]
    for reason in dict.fromkeys(phrases.why_unconfirmed(each.trust) for each in unconfirmed):
        places = [phrases.start(each.place) for each in unconfirmed if phrases.why_unconfirmed(each.trust) == reason]
        yield f"From these starts every mode is unconfirmed, since {reason}: {', '.join(places)}."
    yield from _kerr_by_start(scan)
    if scan.modes:
        yield (
            f'"Found" means at least {FOUND_SIGMAS:g}σ and ln B > 0. The starts share their data, so they are not '
            "independent tests, and ln B depends on the amplitude's bound."
        )


def _kerr_by_start(scan: ScanFindings) -> Iterator[str]:
    tested = [each for each in scan.starts if each.kerr and each.kerr.verdict is not Agreement.UNTESTED]
    levels = {each.place: each.kerr.test.credible_level or 0 for each in tested if each.kerr}
    region = f"the {INCONSISTENT_LEVEL:.0%} credible region"
    if outside := [phrases.start(place) for place, level in levels.items() if is_outside(level)]:
        yield f"Kerr lies outside {region} from these starts: {', '.join(outside)}. {phrases.UNCALIBRATED}"
    elif tested:
        yield f"Kerr lies within {region} from every start that tests it. {phrases.UNCALIBRATED}"


def _place_cells(place: Place) -> list[str]:
    return [number(place.start_mass, ".4g"), number(place.start_ms, ".4g")]


def scan_tables(scan: ScanFindings) -> dict[str, Table]:
    tables = {}
    for label, overall in scan.modes.items():
        rows = [["start [M]", "[ms]", "verdict", "ln B", "zero excluded [σ]", "amplitude", "predicted by decay"]]
        for start in (each for each in scan.starts if label in each.modes):
            mode = start.modes[label]
            point = overall.decay[start.place.start]
            measures = [number(mode.evidence.ln_bayes_factor), number(mode.evidence.significance, ".1f")]
            amplitudes = [phrases.interval(point.measured), phrases.interval(point.predicted)]
            rows.append([*_place_cells(start.place), mode.verdict.value, *measures, *amplitudes])
        tables[f"Mode {label}, against {overall.best_evidence.against}"] = rows
    if tests := [(start.place, start.kerr) for start in scan.starts if start.kerr]:
        names = list(tests[0][1].test.parameters)
        rows = [["start [M]", "[ms]", "verdict", "ln B for Kerr", "its credible level", *names]]
        for place, kerr in tests:
            measures = [number(kerr.test.ln_bayes_factor), number(kerr.test.credible_level, ".1%")]
            cells = [phrases.deviation_cell(kerr, name) if name in kerr.shapes else "" for name in names]
            rows.append([*_place_cells(place), kerr.verdict.value, *measures, *cells])
        tables["Kerr"] = rows
    return tables
