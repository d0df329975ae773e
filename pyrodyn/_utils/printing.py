"""How objects show themselves in a notebook."""


class ShownAsText:
    """As the last line of a notebook's cell, such an object shows what `print` would."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": str(self)}
