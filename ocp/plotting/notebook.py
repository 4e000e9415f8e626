"""A figure that a notebook draws exactly once: as its cell's value, or else at the cell's end."""

from __future__ import annotations

import base64
import io
from typing import Any

from matplotlib.figure import Figure

from ocp.runtime.progress import notebook


class Displayable(Figure):
    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


class NotebookFigure(Displayable):
    """It is kept from pyplot, which would draw it again."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.waiting = True
        notebook().events.register("post_execute", self._at_the_end)

    def _at_the_end(self) -> None:
        notebook().events.unregister("post_execute", self._at_the_end)
        if self.waiting:
            self._ipython_display_()

    def _ipython_display_(self) -> None:
        self.waiting = False
        notebook().display_pub.publish(
            {"image/png": base64.b64encode(self._repr_png_()).decode(), "text/plain": repr(self)}
        )
