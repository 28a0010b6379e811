"""A document's pictures show what matplotlib would draw."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import ndimage

import switchrr as srr
from switchrr.results.plots.images import as_image, as_picture
from tests.helpers import dataset, quietly

NAMES = ["Müller 2001a", "costs $5 or $6", "a_b^c \\d", "Παπάς 1999", "7", " "]


def forest():
    studies = dataset("bcg").head(len(NAMES)).assign(study=NAMES)
    with quietly():
        return srr.meta_analysis(studies).plot()


def blurred(png):
    return ndimage.gaussian_filter(imread(io.BytesIO(png))[..., 0], 4)


@pytest.mark.parametrize("edges", ["standard", "tight"])
def test_outlines_lie_where_the_texts_would(edges):
    # Hinting moves letters on to whole pixels, which outlines do not do.
    with matplotlib.rc_context({"savefig.bbox": edges, "text.hinting": "no_hinting"}):
        usual, outlined = forest(), forest()
        expected, found = as_image(usual, "png", dpi=150), as_picture(outlined, "").png
    assert np.abs(blurred(found) - blurred(expected)).max() < 0.15
    assert (len(outlined.texts) < len(usual.texts) / 3) == (edges == "standard")
