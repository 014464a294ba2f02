"""A figure that a notebook can show. Importing this module needs matplotlib."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """IPython learns to draw a plain ``Figure`` only once pyplot has made one."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
