"""Turn LaTeX formulae into MathML at build time. Browsers typeset that themselves, with no script and no web font."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util.logging import getLogger

LOG = getLogger(__name__)
THIN_SPACE = '<mspace width="0.17em"></mspace>'
# A function's name. It has a power, or is followed by the invisible operator that applies it.
FUNCTION = re.compile(
    r"<msup>\s*<mi>[a-z]{2,}</mi>\s*<mn>\d+</mn>\s*</msup>|<mi[^>]*>[A-Za-z]{2,}</mi>\s*<mo>&ApplyFunction;</mo>"
)
ANGLE_BRACKET = re.compile("<mo>([⟨⟩])</mo>")


def spaced(markup):
    """As TeX sets it. Browsers would run "A cos φ" together, and stretch an angle bracket to the whole formula."""
    markup = FUNCTION.sub(rf"{THIN_SPACE}\g<0>{THIN_SPACE}", markup)
    return ANGLE_BRACKET.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', markup)


def as_mathml(node, as_block):
    try:
        return spaced(tex2mathml(node.astext().strip(), as_block))
    except MathError as error:
        LOG.warning("%s in the formula %s", error, node.astext(), location=node)
        return ""


def visit_inline(writer, node):
    writer.body.append(as_mathml(node, as_block=False))
    raise nodes.SkipNode


def visit_block(writer, node):
    writer.body.append(f'<div class="formula">{as_mathml(node, as_block=True)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    return {"parallel_read_safe": True}
