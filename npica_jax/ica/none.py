"""No unmixing: the columns are the sources, as in mixtools' npEM and npMSL."""

from jaxtyping import Array, Float

from ..component import Component


def unmix(c: Component) -> Float[Array, "r r"]:
    return c.unmixing
