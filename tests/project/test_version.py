"""The package's version tells which stored formats it writes."""

import re

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck.verification import FORMATS as CERTIFICATES
from pyomo_miso.files import saving
from pyomo_miso.sweeps import store
from tests.support import ROOT

NEWEST_FORMATS = {
    "0.2": {"study": 4, "certificate": 5, "beamformers and labels": 2},
    "0.3": {"study": 4, "certificate": 6, "beamformers and labels": 2},
    "0.4": {"study": 5, "certificate": 7, "beamformers and labels": 3},
    "0.5": {"study": 6, "certificate": 8, "beamformers and labels": 4},
}
"""For each minor version. A new format needs a new line and a new version; edit no line."""


def test_a_new_stored_format_comes_with_a_new_version():
    minor = miso.__version__.rsplit(".", 1)[0]
    assert minor == list(NEWEST_FORMATS)[-1]
    assert NEWEST_FORMATS[minor] == {
        "study": store.FORMAT,
        "certificate": max(CERTIFICATES),
        "beamformers and labels": max(saving.FORMATS),
    }, "Raise the version in version.py and CITATION.cff, and add its line to NEWEST_FORMATS."


def test_the_citation_names_this_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^version: (.*)", citation, re.M) == [miso.__version__]
