"""A plot as the bytes of an image file."""

from __future__ import annotations

import io
from typing import Any

import matplotlib.pyplot as plt

from switchrr.results.documents.blocks import Picture
from switchrr.results.plots.outlines import outline_texts


def as_image(ax: Any, file_format: str, dpi: int = 200) -> bytes:
    """The figure is closed afterwards, so that a notebook does not show it."""
    image = io.BytesIO()
    # Plots are mostly blank, so the quicker compression makes no larger a file.
    options = {"pil_kwargs": {"compress_level": 3}} if file_format == "png" else {}
    try:
        ax.figure.savefig(image, format=file_format, dpi=dpi, **options)
    finally:
        plt.close(ax.figure)
    return image.getvalue()


def as_picture(ax: Any, description: str) -> Picture:
    """A plot for a document."""
    outline_texts(ax)
    return Picture(description, as_image(ax, "png", dpi=150), ax.figure.get_figwidth())
