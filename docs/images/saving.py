"""Keeps the manual's pictures small."""

from PIL import Image


def save_small(picture, path, colours=64):
    """Write a PNG file with a palette. White stays white, so that the picture has no visible edge on a page."""
    small = picture.convert("RGB").quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=3)
    small.putpalette([255 if value > 251 else value for value in small.getpalette()])
    small.save(path, optimize=True)
