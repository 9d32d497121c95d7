"""Run a page of the manual, and compare the output that it shows with what its commands print.

One seed gives the same digits on one kind of processor. Another kind rounds differently, which acts like another seed.
So words must be equal, and each number must agree within its last digit and its sampling error. docs/writing.md has the
rules for authors.
"""

import os
import re
import sys
from dataclasses import dataclass
from decimal import Decimal

from tests.support import BIN, command

GAP = "…"
_FENCE = re.compile(r"^(?:<!-- tolerance: (\w+) -->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"(firefly-mpi|mpirun|make|pip|python|conda|source) (?!\d)")
_NUMBER = re.compile(r"(?<![\w.+])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?!\d|\.\d)")
_INTERVAL = re.compile(r"(?P<median>[-\d.e]+)\s+\[(?P<low>[-\d.e]+),\s+(?P<high>[-\d.e]+)\]")
_TABLE_ROW = re.compile(r"^\w+(?: \[\S+\])?  +(?P<median>[-\d.e]+) +(?P<low>[-\d.e]+) +(?P<high>[-\d.e]+)", re.M)
_END_OF_BLOCK = "=== end of a block of the manual ==="


@dataclass(frozen=True)
class Tolerance:
    """How far another seed may move each kind of number, beyond one unit of its last digit."""

    share_of_interval: float
    ln_bayes_factor: float
    probability: float
    # Near a posterior's flat top, a small error of its density moves a credible level by several hundredths.
    credible_level: float
    # Of a significance, in σ; and the share of a limit on an amplitude.
    sigmas: float = 0.3
    share_of_limit: float = 0.1
    # The share of any other number with a decimal point.
    share: float = 0.002


TOLERANCES = {
    # A fit has over 10,000 effective samples. A 5% point then has an error of 0.02σ, and a 90% interval is 3.3σ wide.
    # Between two runs, 4 errors are 3.5% of the interval. Each ln Z has an error of at most 0.01.
    "fit": Tolerance(share_of_interval=0.04, ln_bayes_factor=0.08, probability=0.02, credible_level=0.12),
    # The census has 1000 effective draws, so its errors are three times as large. Its p-values count 1000 mocks.
    "census": Tolerance(share_of_interval=0.12, ln_bayes_factor=0.3, probability=0.1, credible_level=0.2, share=0.05),
}


@dataclass(frozen=True)
class Example:
    """A block that is run, and the outputs that the page shows after it, each with its tolerance."""

    language: str
    code: str
    shown: list[tuple[str, Tolerance]]


def examples_of(text):
    examples = []
    for tolerance, language, body in _FENCE.findall(text):
        if language in ("sh", "python"):
            examples.append(Example(language, body, []))
        elif language == "text" and examples and not _COMMAND.match(body):
            examples[-1].shown.append((body, TOLERANCES[tolerance or "fit"]))
    return examples


def run_examples(examples, folder):
    """What each prints. All `sh` blocks share one shell, and then all `python` blocks share one program."""
    runners = {
        "sh": ("bash", "-euc", f"echo '{_END_OF_BLOCK}'\n"),
        "python": (sys.executable, "-c", f"print('{_END_OF_BLOCK}')\n"),
    }
    environment = {"PATH": f"{BIN}:{os.environ['PATH']}"}
    outputs = {}
    for language, (program, switch, mark) in runners.items():
        script = "".join(each.code + mark for each in examples if each.language == language)
        said = command(switch, script, program=program, cwd=folder, timeout=800, env=environment).stdout
        outputs[language] = iter(said.split(_END_OF_BLOCK))
    return [next(outputs[each.language]) for each in examples]


def _last_digit(number):
    return 10.0 ** Decimal(number).as_tuple().exponent


def _interval_around(text, number):
    """The median and 90% interval that this number is a part of, in a sentence or in a row of a table."""
    for pattern in (_INTERVAL, _TABLE_ROW):
        for interval in pattern.finditer(text):
            if interval.start("median") <= number.start() < interval.end("high"):
                return interval
    return None


def _allowance(text, number, tolerance):
    """How far the printed number may be from this one of the text. The words round it say what kind it is."""
    value = abs(float(number[0]))
    digit = _last_digit(number[0])
    before = " ".join(text[: number.start()].split())
    after = " ".join(text[number.end() :].split())
    sentence = before.rpartition(". ")[2]

    interval = _interval_around(text, number)
    if re.search(r"\bp = ([\d.]+ \[([\d.]+,)?)?$", before + " " * before.endswith("=")):
        return digit + tolerance.probability
    if interval:
        return digit + tolerance.share_of_interval * (float(interval["high"]) - float(interval["low"]))
    if error := re.match(r"± (\d+(?:\.\d+)?)", after):
        return digit + 6 * float(error[1])  # Four errors of the difference between two runs.
    if before.endswith("±"):
        return digit + value
    if before.endswith("effective samples"):
        return 0.25 * value
    if after.startswith("% credible"):
        return digit + 100 * tolerance.credible_level
    if number[0].lstrip("-").isdigit():  # A count, or a mode's label.
        return 0
    if after.startswith("σ"):
        return digit + tolerance.sigmas
    if before.endswith("is below"):
        return digit + tolerance.share_of_limit * value
    if "e" not in number[0] and not after.startswith(("M", "ms")):
        if re.search(r"probability [a-z ]+$", sentence):
            return digit + tolerance.probability
        if "ln B" in sentence and not before.endswith("SNR of"):
            return digit + tolerance.ln_bayes_factor
        return digit + tolerance.share * value
    return digit * ("." in number[0]) + tolerance.share * value


def _pattern(passage):
    """Its words, with any white space between them, and a group for each number."""
    pieces = [r"\s+".join(map(re.escape, re.split(r"\s+", piece))) for piece in _NUMBER.split(passage)]
    return re.compile(f"({_NUMBER.pattern})".join(pieces))


def _wrong_numbers(passage, match, tolerance):
    wrong = []
    for number, printed in zip(_NUMBER.finditer(passage), match.groups(), strict=True):
        allowed = _allowance(passage, number, tolerance)
        if abs(float(printed) - float(number[0])) > allowed * (1 + 1e-9):
            context = " ".join(passage[max(number.start() - 40, 0) : number.end()].split())
            wrong.append(f"the page has '{context}' to within {allowed:.2g}, but {printed} was printed")
    return wrong


def differences(shown, printed, tolerance):
    """What is wrong in the output that a page shows. Its passages, between the gaps, must be printed in that order."""
    found = []
    position = 0
    for passage in filter(None, map(str.strip, shown.split(GAP))):
        matches = list(_pattern(passage).finditer(printed, position))
        if not matches:
            found.append(f"these words were not printed: {passage}")
            continue
        best = min(matches, key=lambda match: len(_wrong_numbers(passage, match, tolerance)))
        found += _wrong_numbers(passage, best, tolerance)
        position = best.end()
    return found
