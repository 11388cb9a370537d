"""The figures of a report, as SVG. Those with two frames flicker between them."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO

import contourpy
import numpy as np
import PIL.Image
from nibabel.affines import apply_affine

from ..core.space.image import Image
from ..core.space.rigid import centre_of, coverage
from ..core.space.sampling import Interpolator
from ..core.space.separable import blur
from ..core.space.types import Array
from ..core.tissue.bias import bias_field
from .mosaic import Mosaic
from .templating import render

SHADES, THUMBNAIL_PIXELS = 256, 56
DIVERGING = ((20, 70, 170), (110, 175, 240), (245, 245, 245), (250, 150, 90), (180, 15, 35))
WARNING = ((215, 25, 60), (255, 140, 30), (255, 225, 110))
HEAT = ((0, 0, 0), (90, 20, 110), (220, 80, 60), (250, 200, 50), (255, 255, 220))


@dataclass(frozen=True)
class ColourBar:
    colours: Sequence[tuple[int, int, int]]
    low: float
    high: float
    unit: str
    clips: tuple[bool, bool] = False, False

    def paint(self, values: Array) -> Array:
        stops = np.linspace(self.low, self.high, len(self.colours))
        shades = np.linspace(self.low, self.high, SHADES)
        table = [np.interp(shades, stops, channel) for channel in np.transpose(self.colours)]
        places = (values - self.low) * ((SHADES - 1) / (self.high - self.low)) + 0.5
        return np.array(table, np.float32).T.take(places.astype(int), axis=0, mode="clip")


class Figures:
    """Draws images of one head in the same slices."""

    def __init__(self, mask: Image, pe_axis: int, size: float) -> None:
        self.mask, self.mosaic = mask, Mosaic(mask, pe_axis, size)
        self.brain = self.mosaic.sample(mask, order=1) > 0.5

    def relative(self, image: Image) -> Array:
        """The slices, in units of the mean inside the brain."""
        picture = self.mosaic.sample(image)
        return picture / max(float(picture[self.brain].mean()), 1e-20)

    def greys(self, *images: Image) -> list[Array]:
        pictures = [self.relative(image) for image in images]
        white = max(np.percentile(pictures[-1][self.brain], 99), 1e-6)
        levels = (255 * np.clip(picture / white, 0, 1, dtype="f4") ** 0.85 for picture in pictures)
        return [level[..., None] for level in levels]

    def flicker(
        self,
        images: Sequence[Image],
        titles: Sequence[str],
        outline: str = "",
        alike: bool = True,
        border: str = "",
    ) -> str:
        """Images that are ``alike`` share one scale of grey."""
        pictures = self.greys(*images) if alike else [self.greys(image)[0] for image in images]
        return self.svg(pictures, titles, outline=outline, border=border)

    def difference(self, before: Sequence[Image], after: Sequence[Image]) -> str:
        bar = ColourBar(HEAT, 0, 100, "% of mean", (False, True))
        pictures = [100 * np.abs(self.relative(a) - self.relative(b)) for a, b in (before, after)]
        return self.svg([bar.paint(picture) for picture in pictures], ["Before", "After"], bar)

    def field(self, field: Image, background: Image) -> str:
        hertz = self.mosaic.sample(field, order=1)
        limit = max(10, 10 * np.ceil(np.percentile(np.abs(hertz[self.brain]), 99) / 10))
        mask = self.mask
        low, high = np.percentile(
            field.on_grid(mask.affine, mask.data.shape)[mask.data > 0], [0, 100]
        )
        bar = ColourBar(DIVERGING, -limit, limit, "Hz", (low < -limit, high > limit))
        opacity = np.clip(0.25 + np.abs(hertz) / limit, 0, 0.85) * np.where(self.brain, 1, 0.15)
        return self.overlay(
            background,
            bar.paint(hertz),
            opacity,
            f"Field: {low:.0f} to {high:.0f} Hz in the brain",
            bar,
        )

    def hertz(self, maps: Sequence[Image], titles: Sequence[str], magnitude: Image) -> str:
        """Maps of any sign on one scale, and dark where there is no signal."""
        pictures = [self.mosaic.sample(image, order=1) for image in maps]
        limit = max(10, 10 * np.ceil(np.percentile(np.abs(pictures[0][self.brain]), 99) / 10))
        bar = ColourBar(DIVERGING, -limit, limit, "Hz", (True, True))
        signal = (2 * self.relative(magnitude)).clip(0, 1)[..., None]
        return self.svg([bar.paint(picture) * signal for picture in pictures], titles, bar)

    def support(self, support: Image, background: Image) -> str:
        values, bar = self.mosaic.sample(support, order=1), ColourBar(WARNING, 0, 50, "support")
        opacity = 0.75 * np.clip((55 - values) / 10, 0, 1) * self.brain
        return self.overlay(
            background, bar.paint(values), opacity, "Poor support", bar, self.path(self.brain, 0.5)
        )

    def misplaced(self, chance: Image, background: Image) -> str:
        values, bar = self.mosaic.sample(chance, order=1), ColourBar(WARNING[::-1], 0, 100, "%")
        opacity = 0.8 * np.clip((values - 5) / 15, 0, 1)
        return self.overlay(background, bar.paint(values), opacity, "Chance of over 2 mm", bar)

    def imbalance(self, imbalance: Image, background: Image) -> str:
        values = 100 * self.mosaic.sample(imbalance, order=1)
        bar = ColourBar(DIVERGING, -100, 100, "% lost")
        opacity = 0.8 * np.clip((np.abs(values) - 15) / 20, 0, 1) * self.brain
        return self.overlay(background, bar.paint(values), opacity, "Signal lost", bar)

    def overlay(
        self,
        background: Image,
        colours: Array,
        opacity: Array,
        title: str,
        bar: ColourBar,
        outline: str = "",
    ) -> str:
        opacity = opacity[..., None].astype(np.float32)
        return self.svg(
            [self.greys(background)[0] * (1 - opacity) + colours * opacity], [title], bar, outline
        )

    def edges(self, t1w: Image) -> str:
        """The border of the T1w's white matter, which in a brain mask is its brightest 40 %."""
        picture, inside = self.mosaic.sample(t1w, order=1), self.brain.astype(np.float32)
        bias = bias_field(picture[None], inside[None], [0, 22, 22], 1e-6)
        inner = blur(inside[None], [0, 0.7, 0.7]) > 0.9
        flat = blur(picture / (bias + 1e-6) * inner, [0, 1, 1])[0]
        return self.path(flat, float(np.percentile(flat[self.brain], 60)))

    @staticmethod
    def path(picture: Array, level: float) -> str:
        lines = contourpy.contour_generator(z=picture.astype(float), line_type="Separate").lines(
            level
        )
        outlines = (np.asarray(line) + 0.5 for line in lines if len(line) > 24)
        return "".join(
            "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line[::2].tolist()) for line in outlines
        )

    def svg(
        self,
        pictures: Sequence[Array],
        titles: Sequence[str],
        bar: ColourBar | None = None,
        outline: str = "",
        border: str = "",
    ) -> str:
        height, width = self.brain.shape
        frames = [
            (title, as_jpeg(picture)) for title, picture in zip(titles, pictures, strict=True)
        ]
        return render(
            "figure.svg",
            width=width,
            height=height,
            frames=frames,
            bar=bar,
            outline=outline,
            border=border,
            labels=self.mosaic.labels,
        )


def as_jpeg(picture: Array) -> str:
    buffer = BytesIO()
    pixels = picture.astype(np.uint8)
    image = PIL.Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.save(buffer, "JPEG", quality=92, subsampling=0)
    return base64.b64encode(buffer.getvalue()).decode()


def thumbnail(image: Image, size: float) -> str:
    """An axial and a sagittal cut through the middle of the head, in about 2 kB."""
    small = image.shrunk(size / 48)
    line = np.linspace(-0.62, 0.62, THUMBNAIL_PIXELS) * size
    across, up = np.meshgrid(line, -line)
    world = np.concatenate([[across, up, 0 * up], [0 * up, across, up]], axis=2)
    world = world.T + centre_of(small.data, small.affine)
    points = apply_affine(np.linalg.inv(small.affine), world).T
    picture = Interpolator(small.data, 1)(points) * coverage(points, small.data.shape)
    grey = 255 * np.clip(picture / max(np.percentile(picture, 99), 1e-20), 0, 1) ** 0.85
    return render("thumbnail.svg", size=THUMBNAIL_PIXELS, picture=as_jpeg(grey[..., None]))
